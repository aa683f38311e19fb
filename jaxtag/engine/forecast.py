"""Real values at levels that were not observed, such as next year or another site, from draws of a model.

A term's covariance is extended over the new levels, and their effects are drawn given those of the observed ones. That
is an independent draw for (1 | time), and carries a series on from where it ended.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.block_diagonal import CovarianceBlock
from jaxtag.design.covariances import Covariance
from jaxtag.design.parameter_design import Design
from jaxtag.design.population import as_times
from jaxtag.design.quantities import as_newdata, with_implied
from jaxtag.design.sharing import PART
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import Aggregate, RealValues, real_values
from jaxtag.errors import JaxtagError
from jaxtag.formulas.levels import label
from jaxtag.formulas.random_terms import RandomTerm

# Other draws are made from seeds of one number, and these must be independent of them.
_SEED = 2
_UNNAMED = pd.Index(["a new level"], dtype=object)
# A direction of the scores with less than this share of the greatest singular value moves no observed effect.
_SINGULAR = 1e-10


class _Extension(NamedTuple):
    """A block of the covariance over the levels that are asked for, and those that bear on them."""

    block: CovarianceBlock
    covariance: Covariance
    columns: np.ndarray  # [effects] the coefficient of each, or -1 if it is new

    def draw(self, coef: np.ndarray, spreads: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """[draws, effects]. New scores are moved by the least that gives the observed levels their own effects."""
        is_observed = self.columns >= 0
        scores = generator.standard_normal((len(coef), sum(self.covariance.sizes)))
        effects = np.empty((len(coef), len(self.columns)))
        distinct, place = np.unique(spreads[:, self.block.theta], axis=0, return_inverse=True)
        observed = coef[:, self.columns[is_observed]]
        for index, spread in enumerate(distinct):
            draws = np.flatnonzero(place.ravel() == index)
            factor = self.covariance.factor(self.covariance.theta(spread))
            own = scores[draws].T
            if is_observed.any():
                gaps = observed[draws].T - factor[is_observed] @ own
                own = own + np.linalg.lstsq(factor[is_observed], gaps, rcond=_SINGULAR)[0]
            effects[draws] = (factor @ own).T
        effects[:, is_observed] = observed
        return effects


class NewLevels:
    """Some real values at the rows of new data. A level is new if the data lack it, or if the rows do not name one.

    Rows that have the same level share its effect. `typical` has the same rows without any random term, for judging
    what the data can estimate.
    """

    def __init__(self, model: BuiltModel, names: Sequence[str], newdata: Any) -> None:
        self._model = model
        self._newdata = as_newdata({} if newdata is None else newdata)
        self._terms = RandomTerms(model.structure)
        for name in names:
            if isinstance(model.family.derived.get(name), Aggregate):
                raise JaxtagError(
                    f"{name} is made from a whole table of values, and has no forecast. Forecast "
                    f"{' or '.join(model.sources(name))} with predict, or a function of that with derive."
                )
        self._sources = {each: model.structure.by_name[each] for name in names for each in model.sources(name)}
        self._extensions = {
            index: extension
            for index, block in enumerate(self._terms.covariance.blocks)
            if (extension := self._extension(block)) is not None
        }
        without_terms = {
            name: (_with_terms(design, []), slice(span.start, span.start + design.fixed_effects))
            for name, (design, span) in self._sources.items()
        }
        self.typical = {name: self._real_values(name, without_terms) for name in names}

    @property
    def has_new_levels(self) -> bool:
        return bool(self._extensions)

    def _real_values(self, name: str, sources: dict[str, tuple[Design, slice]]) -> RealValues:
        derived = self._model.family.derived.get(name)
        assert not isinstance(derived, Aggregate)
        # A part of a joint model has its own names for the parameters.
        part, own = self._model.holder(name)
        inputs = {
            inner: sources[each] for inner, each in zip(part.sources(own), self._model.sources(name), strict=True)
        }
        newdata = self._newdata
        if part is not self._model and any(PART in design.variables for design, _ in inputs.values()):
            newdata = newdata.assign(**{PART: name.partition(".")[0]})
        return real_values(inputs, derived, newdata)

    def _extension(self, block: CovarianceBlock) -> _Extension | None:
        """None if nothing new is asked of the block."""
        terms = [self._terms.terms[place] for place in block.terms]
        users = [
            (design, term)
            for design, span in self._sources.values()
            for term in terms
            if span.start <= term.first < span.stop
        ]
        if not users or terms[0].effect.is_curve:
            return None
        design, term = users[0]
        if term.variable in (*design.parameter.by, *design.indicators):
            return None
        asked = self._levels_asked(design, term, block.covariance.by_level)
        if all({*map(label, asked)} <= {*map(label, each.levels)} for _, each in users):
            return None
        if not block.covariance.by_level:
            asked = pd.Index(np.union1d(np.asarray(term.levels, dtype=float), asked))
        covariance = block.covariance.over(asked)
        columns = [dict(zip(map(label, each.levels), each.columns, strict=True)) for each in terms]
        return _Extension(
            block=block,
            covariance=covariance,
            columns=np.array([own.get(label(level), -1) for own in columns for level in asked]),
        )

    def _levels_asked(self, design: Design, term: RandomTerm, is_unordered: bool) -> pd.Index:
        frame = with_implied(design, self._newdata.reset_index(drop=True))
        if term.variable not in frame:
            if is_unordered:
                return _UNNAMED
            raise JaxtagError(
                f"a forecast from {term.title} depends on how far ahead it is. Give {term.variable} in newdata; the "
                f"last that was observed is {label(term.levels[-1])}."
            )
        if term.is_latent:
            raise JaxtagError(f"a forecast is for a new level of {term.variable}, so leave that column out of newdata.")
        values = frame[term.variable] if is_unordered else as_times(frame[term.variable])
        if values.isna().any():
            raise JaxtagError(f"{term.title} needs a {term.variable} in every row of newdata. Fill in the others.")
        return pd.Index(list({label(value): value for value in values}.values()))

    def draws(self, coef: np.ndarray, spreads: np.ndarray) -> dict[str, np.ndarray]:
        """[draws, rows] of each name, from coefficients and spreads [draws, ...]. Every call draws the same effects."""
        # By the place of each term's first coefficient: the term over its levels, and the draws of their effects.
        extended: dict[int, tuple[pd.Index, np.ndarray]] = {}
        for index, extension in self._extensions.items():
            _require_range(extension, spreads)
            effects = extension.draw(coef, spreads, np.random.default_rng([_SEED, index]))
            terms = extension.covariance.terms
            for term, own in zip(terms, np.split(effects, len(terms), axis=1), strict=True):
                extended[term.first] = pd.Index([]) if term.levels is _UNNAMED else term.levels, own
        sources = {}
        parts: list[np.ndarray] = []
        for name, (design, span) in self._sources.items():
            start = sum(part.shape[1] for part in parts)
            parts.append(coef[:, span.start : span.start + design.fixed_effects])
            own_terms = []
            for term in design.random:
                as_fitted = term.levels, coef[:, span.start + term.columns]
                levels, effects = extended.get(span.start + term.first, as_fitted)
                own_terms.append(term._replace(levels=levels))
                parts.append(effects)
            view = _with_terms(design, own_terms)
            sources[name] = view, slice(start, start + view.size)
        joined = np.hstack(parts)
        return {name: _within_range(self._real_values(name, sources), joined) for name in self.typical}


def _with_terms(design: Design, terms: list[RandomTerm]) -> Design:
    """The design with other random terms, for new data alone. A term without levels has one column for all rows."""
    view = copy.copy(design)
    view.random = terms
    view.slots = []
    effects = [term.effect.label for term in terms for _ in range(max(len(term.levels), 1))]
    view.columns = design.columns[: design.fixed_effects] + effects
    return view


def _within_range(asked: RealValues, coef: np.ndarray) -> np.ndarray:
    """Under a link such as the identity, a new effect can carry a value past the end of its range."""
    parts = {}
    for name, (quantities, span) in asked.inputs.items():
        transform = quantities.transform
        values = quantities.values(coef[:, span])
        highest = 1 if transform.kind == "probability" else np.inf
        parts[name] = np.clip(values, 0, highest) if transform.can_leave_range else values
    values = asked.derived.function(**parts) if asked.derived else next(iter(parts.values()))
    return np.where(asked.outside, np.nan, values)


def _require_range(extension: _Extension, spreads: np.ndarray) -> None:
    """A series that may alternate has no values between its steps."""
    lowest = [each.range.lower for each in extension.covariance.hyperparameters]
    if (spreads[:, extension.block.theta] < lowest).any():
        term = extension.covariance.terms[0]
        raise JaxtagError(f"{term.title} runs in whole steps, so give whole steps of {term.variable} in newdata.")


def require_new_levels(forecasts: Sequence[NewLevels]) -> None:
    """Refuse a forecast that would be no more than the usual estimate."""
    if not any(each.has_new_levels for each in forecasts):
        raise JaxtagError(
            f"new_effects=True needs a random term of {' or '.join(forecasts[0].typical)}, such as (1 | time), and a "
            "level of it that was not observed. Name a new one in newdata, or leave its variable out."
        )
