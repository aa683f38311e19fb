"""The intervals of one fit: the Hessian's where they can be trusted, and the profile's elsewhere."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.special import log_ndtr, ndtr

from jaxtag.arguments import one_of
from jaxtag.design.distinct import distinct_rows
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.real_values import Catch
from jaxtag.errors import JaxtagWarning
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.intervals import sparse_abundance, trust
from jaxtag.fitting.intervals.profile import Limits, Profiler
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.intervals.subjects import Subject, real_subject
from jaxtag.fitting.intervals.wald import normal_quantile
from jaxtag.limits import MAX_PROFILE_WORK, MAX_PROFILES
from jaxtag.numerics import TINY

METHODS = ("auto", "wald", "profile")
# What the column `interval` holds.
WALD = "wald"
LOG_NORMAL = "log-normal"
PROFILE = "profile"
DOUBTFUL_WALD = "wald (doubtful)"
DOUBTFUL_PROFILE = "profile (doubtful)"
DOUBTFUL_LOG_NORMAL = "log-normal (doubtful)"
BINOMIAL = "binomial"

# Trust is judged at one level, so that a row has the same method at every level.
_QUANTILE = normal_quantile(0.95)
# An abundance with more than this coefficient of variation is checked against its profile. It is loose if that reaches
# so many times as far as its log-normal limit, or, where it has none, as the number seen.
_UNSURE = 0.25
_BEYOND_LIMIT = 2
_BEYOND_SEEN = 50


class Chosen(NamedTuple):
    """The columns of a table of results."""

    estimate: np.ndarray
    se: np.ndarray
    lcl: np.ndarray
    ucl: np.ndarray
    status: np.ndarray
    interval: np.ndarray


def method_of(interval: Any) -> str:
    """The argument `interval`, checked."""
    return one_of("interval", "auto" if interval is None else interval, METHODS)


def parameter_subjects(model: BuiltModel, coef: np.ndarray, uncertainty: Uncertainty) -> dict[str, Subject]:
    """The values of each parameter that has coefficients."""
    designs = model.structure.by_name.items()
    names = [name for name, (design, span) in designs if design.name == name and span.stop > span.start]
    return {name: real_subject(model.real_values(name), coef, uncertainty, 0.95) for name in names}


class Intervals:
    """`profiler` makes the fit's profiler when one is first needed; it is None for a fit that cannot be profiled.

    `found` keeps the limits that have been found, and whether they settled, by table, row and rise in n2ll.
    """

    def __init__(
        self,
        parameters: Callable[[], dict[str, Subject]],
        coef: np.ndarray,
        uncertainty: Uncertainty,
        profiler: Callable[[], Profiler] | None,
        catch: Callable[[], Catch] | None = None,
    ) -> None:
        self._make_catch = catch if len(coef) else None
        self._make_parameters = parameters
        self._make_profiler = profiler
        self.can_profile = profiler is not None
        self._coef = coef
        self._uncertainty = uncertainty
        self.found: dict[tuple[Hashable, int, float], tuple[float, float, bool]] = {}

    def choose(
        self, subject: Subject, level: float, method: str, name: Hashable = None, first: int | None = None
    ) -> Chosen:
        """`name` stands for the subject's rows, if their limits are to be kept. Only the `first` rows are wanted."""
        wald = subject.wald
        lower = wald.lcl.copy()
        upper = wald.ucl.copy()
        used = usual_method(subject)
        if method == "wald":
            return Chosen(*wald, used)
        rows = np.flatnonzero((self.doubtful(subject) if method == "auto" else subject.profilable)[:first])
        if not self.can_profile or (method == "auto" and self._are_too_many(subject, rows)):
            used[rows] = DOUBTFUL_WALD
            if self.can_profile:
                _warn_of_too_many(len(rows))
        elif len(rows):
            lower[rows], upper[rows], settled = self.limits(subject, rows, normal_quantile(level), name)
            used[rows] = np.where(settled & (not self.spike), PROFILE, DOUBTFUL_PROFILE)
        if len(empty := sparse_abundance.none_caught(subject)):
            lower[empty] = 0
            upper[empty] = self._if_none_caught(subject, empty, normal_quantile(level))
            used[empty] = BINOMIAL
        if len(loose := np.flatnonzero((used == LOG_NORMAL) & ~np.isnan(self.loose(subject, name)))):
            used[loose] = DOUBTFUL_LOG_NORMAL
            if self.can_profile and self._has_few_recaptures:
                least, most, _ = self.limits(subject, loose, normal_quantile(level), name)
                lower[loose] = np.fmin(lower[loose], least)
                upper[loose] = np.fmax(upper[loose], most)
        return Chosen(
            estimate=wald.estimate,
            se=wald.se,
            lcl=subject.limited(lower, wald.estimate),
            ucl=upper,
            status=wald.status,
            interval=used,
        )

    def loose(self, subject: Subject, name: Hashable = None) -> np.ndarray:
        """The upper 95% profile limit of each abundance that the data hardly bound, or do not; NaN for other rows."""
        wald = subject.wald
        scale = subject.quantity.scale
        found = np.full(len(wald.se), np.nan)
        if scale.kind != "abundance" or not len(self._coef):
            return found
        unsure = ~(wald.se < _UNSURE * (wald.estimate - scale.origin)) & (subject.least > 0)
        rows = np.flatnonzero(unsure & ~subject.structural & (wald.status != "fixed"))
        with np.errstate(all="ignore"):
            usual = scale.wald_limits(wald.estimate, wald.se, _QUANTILE)[1]
        if len(rows):
            found[rows] = self.limits(subject, rows, _QUANTILE, name)[1] if self.can_profile else usual[rows]
            found[rows] = np.fmax(found[rows], wald.estimate[rows])
        return np.where(found > np.fmin(_BEYOND_LIMIT * usual, _BEYOND_SEEN * subject.least), found, np.nan)

    def is_unbounded(self, subject: Subject) -> np.ndarray:
        """[rows] the abundances of which only the lower limit can be relied on."""
        if subject.quantity.scale.kind == "abundance" and self.spike:
            return subject.profilable & ~subject.structural
        return ~np.isnan(self.loose(subject))

    def _if_none_caught(self, subject: Subject, rows: np.ndarray, quantile: float) -> np.ndarray:
        """The upper limits of abundances of which nothing was caught, at the lower limit of the chance of capture."""
        chance = real_subject(subject.catch().chance, self._coef, self._uncertainty, 2 * ndtr(quantile) - 1)
        least = chance.wald.lcl[rows]
        unsure = (self.doubtful(chance) | np.isnan(chance.wald.lcl))[rows] & chance.profilable[rows]
        if unsure.any() and self.can_profile:
            least[unsure] = self.limits(chance, rows[unsure], quantile)[0]
        return sparse_abundance.most_missed(np.nan_to_num(least), quantile, self._uncertainty.c_hat)

    @cached_property
    def _has_few_recaptures(self) -> bool:
        """Where there are many, a loose abundance is the model's doing, and keeps MARK's limits beside its warning."""
        return self._make_catch is None or sparse_abundance.has_few_recaptures(self._make_catch())

    @cached_property
    def spike(self) -> float:
        """What the rise in n2ll of every profile is raised by, if the maximum is a spike at no animals missed."""
        if self._make_catch is None:
            return 0.0
        # There is none where every number unseen is known to be well above 0.
        if not any(subject.quantity.scale.kind == "count" for _, subject, _ in self._edges[1]):
            return 0.0
        if not self._has_few_recaptures:
            return 0.0
        if not self.can_profile:
            return sparse_abundance.greatest_spike_height(self._make_catch(), self._coef)

        points = []

        def lowest(quantity: Quantity, allowance: float) -> float:
            rise = _QUANTILE**2 * self._uncertainty.c_hat + allowance
            limits = self._profiler.limits([(quantity, np.zeros(1, dtype=int))], rise)
            points.append(limits.points[0, 0])
            return float(limits.values[0, 0])

        height = sparse_abundance.spike_height(self._make_catch(), self._coef, lowest)
        if height:
            self._profiler.arms.append(points[0])
        return height

    @cached_property
    def _rests_on_no_recapture(self) -> bool:
        """Whether the estimate is that a population is endless, because none of it was caught twice."""
        if self._make_catch is None or not self._edges[1] or not self._edges[0].stuck.any():
            return False
        return sparse_abundance.is_endless(self._make_catch(), self._coef)

    def doubtful(self, subject: Subject) -> np.ndarray:
        """The rows whose Wald interval is missing or cannot be trusted."""
        own = trust.own_doubts(subject, self._uncertainty)
        if not len(self._coef):
            return own.missing & subject.profilable
        if self.spike:
            return subject.profilable & ~subject.structural
        found = own.missing | own.near | trust.is_bent(subject, own, self._coef, self._uncertainty, _QUANTILE)
        edges = self._edges[0]
        # The log-normal interval of an abundance allows for skew, but not for a value that is held on a boundary.
        heeded = np.flatnonzero(edges.stuck | (subject.quantity.scale.kind != "abundance"))
        suspect = trust.may_trade_off(subject, own, edges := edges.take(heeded)) & ~found
        if (suspect & subject.profilable).any() and self.can_profile and self._can_probe:
            points = self._profiler.surface.coefficients(self._probes.points[heeded])
            suspect &= trust.trades_off(subject, own, edges, points, _QUANTILE)
        return (found | suspect) & subject.profilable

    def limits(
        self, subject: Subject, rows: np.ndarray, quantile: float, name: Hashable = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower and upper profile limits of some rows, so many standard errors out, and whether both settled."""
        rise = self._rise(quantile)
        found = self.found if name is not None else {}
        self._find({name: (subject, rows)}, quantile, found)
        lower, upper, settled = np.array([found[name, row, rise] for row in rows.tolist()]).T
        empty = np.isin(rows, sparse_abundance.none_caught(subject))
        if empty.any():
            upper[empty] = self._if_none_caught(subject, rows[empty], quantile)
        # Rounding may leave an estimate on a boundary just outside.
        estimate = subject.wald.estimate[rows]
        return np.fmin(lower, estimate), np.fmax(upper, estimate), settled > 0

    def prepare(self, subjects: Mapping[str, Subject], first: Mapping[str, int]) -> None:
        """Find the default 95% limits of several tables in one batch, which is quicker than a batch for each."""
        if self.can_profile:
            tables = {
                name: (subject, np.flatnonzero(self.doubtful(subject)[: first.get(name)]))
                for name, subject in subjects.items()
            }
            few = {name: each for name, each in tables.items() if not self._are_too_many(*each)}
            self._find(few, _QUANTILE, self.found)

    def _are_too_many(self, subject: Subject, rows: np.ndarray) -> bool:
        return bool(len(rows)) and (_distinct(subject, rows)[1].size > MAX_PROFILES or not self._can_probe)

    @cached_property
    def _can_probe(self) -> bool:
        """Whether the values at the edge can all be profiled in a minute or so."""
        return not len(self._coef) or len(self._edges[0].near) * len(self._coef) ** 2 <= MAX_PROFILE_WORK

    def _find(self, tables: Mapping[Any, tuple[Subject, np.ndarray]], quantile: float, found: dict) -> None:
        """Add to `found` the limits that it lacks of some rows of each table."""
        rise = self._rise(quantile)

        def lacking(name: Hashable, rows: np.ndarray) -> np.ndarray:
            return np.array([row for row in rows.tolist() if (name, row, rise) not in found], dtype=int)

        if not any(len(lacking(name, rows)) for name, (_, rows) in tables.items()):
            return
        # The limits of the values at the edge mark out the far corners of the region.
        has_corners = quantile >= _QUANTILE and self._edges[1] and self._can_probe
        corners = self._probes.points[self._probes.settled] if has_corners else None
        wanted = []
        places = dict[tuple, int]()
        count = 0
        for name, (subject, rows) in tables.items():
            same, firsts = _distinct(subject, new := lacking(name, rows))
            wanted += subject.wanted(new[firsts])
            places |= {(name, row, rise): count + place for row, place in zip(new.tolist(), same, strict=True)}
            count += len(firsts)
        if wanted:
            values, settled, _ = self._profiler.limits(wanted, rise, corners)
            found |= {key: (*values[place].tolist(), bool(settled[place].all())) for key, place in places.items()}

    @property
    def lower_n2ll(self) -> float | None:
        """That of a better point than the fit's, if a profile has met one."""
        profiler = vars(self).get("_profiler")
        return profiler.lowest if profiler and profiler.lowest < profiler.n2ll - 0.01 else None

    def _rise(self, quantile: float) -> float:
        # The likelihood of a count of 0 is its tail area itself, so the exact limit takes the place of chi-squared's.
        rise = -2 * log_ndtr(-quantile) if self._rests_on_no_recapture else quantile**2
        return round(float(rise * self._uncertainty.c_hat + self.spike), 12)

    @cached_property
    def _profiler(self) -> Profiler:
        assert self._make_profiler is not None
        return self._make_profiler()

    @cached_property
    def _edges(self) -> tuple[trust.Doubts, list[tuple[str, Subject, np.ndarray]]]:
        """The parameters' values that are on or near a boundary, and the rows of each table that they are."""
        doubts = []
        places = []
        for name, subject in self._make_parameters().items():
            own = trust.own_doubts(subject, self._uncertainty)
            rows = np.flatnonzero(own.at_edge)
            if len(rows) > (most := 2 * int(subject.gradients.any(axis=0).sum())):
                # A long table has few coefficients behind it, so the rows that differ most will do.
                slopes = subject.gradients[rows] / (np.linalg.norm(subject.gradients[rows], axis=1)[:, None] + TINY)
                order = qr((slopes * (1 + own.stuck[rows, None])).T, mode="r", pivoting=True)[1]
                rows = np.sort(rows[order[: max(most, 1)]])
            doubts.append(own.take(rows))
            places += [(name, subject, rows)] * bool(len(rows))
        return trust.joined(doubts), places

    @cached_property
    def _probes(self) -> Limits:
        places = self._edges[1]
        rise = self._rise(_QUANTILE)
        limits = self._profiler.limits([part for _, subject, rows in places for part in subject.wanted(rows)], rise)
        keys = [(name, row, rise) for name, _, rows in places for row in rows.tolist()]
        for key, (lower, upper), settled in zip(keys, limits.values, limits.settled, strict=True):
            self.found[key] = float(lower), float(upper), bool(settled.all())
        return limits


def usual_method(subject: Subject) -> np.ndarray:
    """For each row, the name of the limits that come from its standard error."""
    return np.full(len(subject.wald.se), usual_name(subject.quantity.scale), dtype=object)


def usual_name(scale: Scale) -> str:
    return LOG_NORMAL if scale.kind == "abundance" else WALD


def _distinct(subject: Subject, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New data may ask for one value many times."""
    if len(rows) < 2 or subject.asked is None:
        return np.arange(len(rows)), np.arange(len(rows))
    generic = np.random.default_rng(0).uniform(0.1, 0.4, (2, subject.gradients.shape[-1]))
    return distinct_rows(subject.quantity.at(generic).T[rows], subject.wald.estimate[rows])


def _warn_of_too_many(count: int) -> None:
    warnings.warn(
        f"{count:,} of these intervals lie on or near a boundary, or may trade off against a value that does. The fit "
        f"has too many such values to profile unasked, so these keep the Hessian's limits and are marked "
        f'"{DOUBTFUL_WALD}". Pool the occasions or simplify the model, or give interval="profile" and wait.',
        JaxtagWarning,
        stacklevel=6,
    )
