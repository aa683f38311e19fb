"""A model's priors: the defaults with the user's replacements, as NumPyro sites and their map to coefficients."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import Distribution
from scipy.linalg import block_diag

from jaxtag.bayes.priors.defaults import centre_and_spread, free_rows, standardiser
from jaxtag.bayes.priors.distributions import as_prior, describe, log_density, parse_prior, within
from jaxtag.bayes.priors.ordering import ordered, plain
from jaxtag.bayes.priors.spread import hyperpriors, prior_key, site_scaling
from jaxtag.design.block_diagonal import BlockDiagonal
from jaxtag.design.distinct import distinct_rows
from jaxtag.design.hyperparameters import Hyperparameter
from jaxtag.design.links import LINKS, Array
from jaxtag.design.parameter_design import Design
from jaxtag.design.quantities import distinct_quantities
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, suggest
from jaxtag.jax_settings import with_standard_settings

__all__ = ["Priors", "parse_prior"]


class Site(NamedTuple):
    """A NumPyro site of so many values. With a `link`, they are real values, and otherwise on the link scale."""

    name: str
    size: int
    link: str = "identity"


class PriorSites(NamedTuple):
    """The static part of the priors. The hyperparameters of latent terms are coefficients, and so among the `fixed`."""

    fixed: tuple[Site, ...]
    effects: tuple[Site, ...]  # for each listed term: its scores or, if centred, its part of cholesky @ scores
    spread: tuple[Site, ...]  # for each of their hyperparameters
    covariance: BlockDiagonal  # of the listed terms
    centred: bool

    @property
    def sites(self) -> tuple[Site, ...]:
        """All of them, in the order of a sampler's position."""
        return (*self.fixed, *self.effects, *self.spread)

    def spread_at(self, sites: Array) -> Array:
        """[hyperparameters] from the values of the `spread` sites."""
        scale, shift = site_scaling(self.covariance)
        return scale * sites + shift

    def theta(self, sites: Array) -> Array:
        """[hyperparameters] likewise."""
        return self.covariance.theta(self.spread_at(sites))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class PriorArguments:
    """The part of the priors that a compiled program takes as arguments."""

    fixed: tuple[Distribution, ...]
    spread: tuple[Distribution, ...]
    matrix: Array  # [coefficients, inputs] from the fixed sites on the link scale, then cholesky @ scores
    shift: Array  # [coefficients]

    @cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        """NumPyro takes longer to flatten its distributions than a small model takes to run, so this is done once."""
        return jax.tree.flatten(ordered((self.fixed, self.spread, self.matrix, self.shift)))

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._flat

    @classmethod
    def tree_unflatten(cls, tree: Any, leaves: Any) -> "PriorArguments":
        fixed, spread, matrix, shift = plain(tree.unflatten(leaves))
        return cls(fixed=fixed, spread=spread, matrix=matrix, shift=shift)

    def __getstate__(self) -> dict[str, Any]:
        # Another process has another order.
        return {name: value for name, value in vars(self).items() if name != "_flat"}


class _Listed(NamedTuple):
    """A row of the table of priors."""

    parameter: str
    term: str
    scale: str
    prior: Distribution | str


class _Piece(NamedTuple):
    """One fixed site, with its prior."""

    parameter: str
    site: Site
    prior: Distribution
    unit: np.ndarray  # [size] a change in each value that matters
    terms: list[str] | None = None  # for the default site, the term of each value
    variable: str | None = None  # for a hyperparameter, its name in ArviZ


class Priors:
    """The priors of a structure. `given` maps a parameter to a prior on its real value, or to priors by term."""

    @with_standard_settings
    def __init__(self, structure: Structure, given: Mapping[str, Any] | None = None, centred: bool = False) -> None:
        self.terms = terms = RandomTerms(structure)
        self._pieces: list[_Piece] = []
        self._listed: list[_Listed] = []
        given = _by_parameter(structure, given)
        matrices = []
        shifts = []
        for_spread: dict[Any, Any] = {}
        for design in structure.designs:
            own = given.get(design.name, {})
            by_term = _by_term(design, own, terms) if isinstance(own, Mapping) else {"": own}
            for each in _hyperparameters_of(design, terms):
                if each.label in by_term:
                    for_spread[prior_key(each)] = by_term.pop(each.label)
            if design.fixed_effects or by_term:
                matrix, shift = self._on_real(design, by_term) if "" in by_term else self._on_link(design, by_term)
                matrices.append(design.basis.from_user @ matrix)
                shifts.append(design.basis.from_user @ shift)

        spread = self._on_spread(for_spread)
        self._pieces += [spread[place] for place in terms.latent.places]
        self._all_pieces = self._pieces + [spread[place] for place in terms.listed.places]
        scale, shift = site_scaling(terms.latent.covariance)
        listed = terms.listed
        self.plan = PriorSites(
            fixed=tuple(piece.site for piece in self._pieces),
            effects=tuple(
                Site(f"{term.parameter}.{term.effect.label}", size)
                for term, size in zip(listed.terms, listed.covariance.sizes, strict=True)
            ),
            spread=tuple(spread[place].site for place in listed.places),
            covariance=listed.covariance,
            centred=bool(centred),
        )
        self._direct = np.append(terms.fixed, terms.slots)
        order = np.argsort(np.append(self._direct, terms.random))
        self.settings = PriorArguments(
            fixed=tuple(piece.prior for piece in self._pieces),
            spread=tuple(spread[place].prior for place in listed.places),
            matrix=block_diag(*matrices, np.diag(scale), listed.covariance.basis)[order],
            shift=np.concatenate([*shifts, shift, np.zeros(len(terms.random))])[order],
        )
        self.units = [piece.unit for piece in self._pieces]

    def _on_real(self, design: Design, by_term: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The map from the link of each real value to the user's coefficients."""
        name = design.name
        count = design.fixed_effects
        example = design.columns[0] if count else _hyperparameters_of(design, self.terms)[0].label
        remedy = f'For a prior on the link scale, name the term: {{"{name}": {{"{example}": ...}}}}.'
        if len(by_term) > 1:
            raise JaxtagError(f"{name} has a prior on its real value and others on its terms. Give one kind.")
        every = np.column_stack(free_rows(design))
        if design.parameter.sums_over or not count or len(distinct_rows(every.round(9))[1]) > count:
            raise JaxtagError(
                f"a prior on {name} itself describes its real values, which must each be free, as with the formula "
                f"1 or one factor, and not summed. Those of '{design.formula.text}' are not. {remedy}"
            )
        # In the order of the table of real values, so that a prior may hold an entry for each row.
        [quantities] = distinct_quantities([design])[1]
        rows = quantities.rows.take(quantities.pick[~quantities.fixed])
        rows = rows.take(np.sort(distinct_rows(rows.matrix[:, :count].round(9))[1]))
        if len(rows.offset) != count:
            raise JaxtagError(f"{name} depends on a covariate, so its real values cannot take a prior. {remedy}")
        prior = as_prior(by_term[""], name, count)
        term = "each value" if count > 1 else "value"
        self._listed.append(_Listed(parameter=name, term=term, scale="real", prior=prior))
        if (design.transform.kind, design.transform.link) != ("number", "identity"):
            prior = within(prior, 0.0, 1.0 if design.transform.kind == "probability" else math.inf, name, remedy)
        site = Site(f"{name}.value", count, design.transform.link)
        self._pieces.append(_Piece(parameter=name, site=site, prior=prior, unit=np.ones(count)))
        matrix = design.basis.to_user @ np.linalg.inv(rows.matrix[:, :count])
        return matrix, -matrix @ rows.offset

    def _on_link(self, design: Design, by_term: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The map from the standardised defaults, then the coefficients that have priors, to the coefficients."""
        name = design.name
        count = design.fixed_effects
        labels = np.array(design.columns[:count])
        terms = np.array(design.terms[:count])
        # A prior on one column holds against a prior on its whole term.
        columns = {key: (labels == key) | ((terms == key) & ~np.isin(labels, list(by_term))) for key in by_term}
        replaced = np.any([np.zeros(count, dtype=bool), *columns.values()], axis=0)
        default = standardiser(design, replaced)
        kept = np.flatnonzero(~replaced)
        if kept.size:
            standardised = _Piece(
                parameter=name,
                site=Site(f"{name}.standardised", len(kept)),
                prior=dist.Normal(0.0, 1.0, validate_args=False),
                unit=np.ones(len(kept)),
                terms=terms[kept].tolist(),
            )
            self._pieces.append(standardised)
            centre, spread = centre_and_spread(design)
            for term in dict.fromkeys(terms[kept].tolist()):
                text = f"Normal({centre if term == terms[0] else 0:.3g}, {spread:.3g})"
                self._listed.append(_Listed(parameter=name, term=term, scale="standardised link", prior=text))
        rows = [default.matrix[kept]]
        for key, chosen in columns.items():
            if size := int(chosen.sum()):
                prior = as_prior(by_term[key], f"{key} of {name}", size)
                unit = 1 / np.diag(default.matrix)[chosen]
                self._pieces.append(_Piece(parameter=name, site=Site(f"{name}.{key}", size), prior=prior, unit=unit))
                self._listed.append(_Listed(parameter=name, term=key, scale="link", prior=prior))
                rows.append(np.eye(count)[chosen])
        matrix = np.linalg.inv(np.vstack(rows))
        return matrix, matrix[:, : len(kept)] @ default.mean[kept]

    def _on_spread(self, given: Mapping[Any, Any]) -> list[_Piece]:
        """For each hyperparameter of the random terms."""
        pieces = []
        for each, found in zip(self.terms.hyperparameters, hyperpriors(self.terms.covariance, given), strict=True):
            self._listed.append(_Listed(parameter=each.parameter, term=each.label, scale="link", prior=found.listed))
            site = Site(f"{each.parameter}.{each.label}", 1)
            pieces.append(
                _Piece(parameter=each.parameter, site=site, prior=found.prior, unit=np.ones(1), variable=each.variable)
            )
        return pieces

    @property
    def table(self) -> pd.DataFrame:
        """The `parameter`, `term`, `scale` and `prior` of each."""
        names = [design.name for design in self.terms.structure.designs]
        rows = [
            row if isinstance(row.prior, str) else row._replace(prior=describe(row.prior))
            for row in sorted(self._listed, key=lambda row: names.index(row.parameter))
        ]
        return pd.DataFrame(rows, columns=list(_Listed._fields))

    def _inputs(self, coef: np.ndarray) -> list[np.ndarray]:
        """Each fixed site's values [..., size] on the link scale, at internal coefficients."""
        matrix = self.settings.matrix[self._direct, : len(self._direct)]
        inputs = (coef - self.settings.shift)[..., self._direct] @ np.linalg.inv(matrix).T
        return np.split(inputs, np.cumsum([site.size for site in self.plan.fixed], dtype=int), axis=-1)[:-1]

    def site_values(self, coef: np.ndarray) -> list[np.ndarray]:
        """The values of the fixed sites that give these internal coefficients."""
        return [LINKS[site.link].inverse(each) for site, each in zip(self.plan.fixed, self._inputs(coef), strict=True)]

    @property
    def variables(self) -> list[str]:
        """Each parameter that has fixed effects, and each hyperparameter."""
        return list(dict.fromkeys(piece.variable or piece.parameter for piece in self._all_pieces))

    def log_densities(self, coef: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        """[draws] for each of the `variables`, on the scale that its prior is stated on.

        The normal density of the random effects is left out. It is part of the model, and power-scaling it would test
        no prior (Kallioinen et al. 2024, Statistics and Computing 34).
        """
        scale, shift = site_scaling(self.plan.covariance)
        listed = (spread[:, self.terms.listed.places] - shift) / scale
        found = {name: np.zeros(len(coef)) for name in self.variables}
        for piece, values in zip(self._all_pieces, [*self.site_values(coef), *listed.T[..., None]], strict=True):
            logs = log_density(piece.prior, values)
            found[piece.variable or piece.parameter] += logs.reshape(len(coef), -1).sum(axis=1)
        return found

    def strained(self, coef: np.ndarray) -> list[str]:
        """The terms whose default prior disagrees with the draws [draws, coefficients], and visibly moves them."""
        found = []
        for piece, values in zip(self._pieces, self._inputs(coef), strict=True):
            # A standard normal prior moves an estimate by about mean * deviation of its own standard deviations.
            distance = np.abs(values.mean(axis=0))
            pulled = (distance > 2.5) & (distance * values.std(axis=0) > 0.5)
            found += [f"{term} of {piece.parameter}" for term in compress(piece.terms or (), pulled)]
        return list(dict.fromkeys(found))


def _by_parameter(structure: Structure, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise JaxtagError(f'priors must be a mapping by parameter, such as {{"p": "Beta(2, 2)"}}, not {given!r}.')
    free = [design.name for design in structure.designs if design.size]
    for name in given or ():
        if name not in free:
            cause = "is fixed, or the same as another" if name in structure.by_name else "is not a parameter"
            raise JaxtagError(f"'{name}' {cause}, so it takes no prior. {suggest(str(name), free)}")
    return given or {}


def _hyperparameters_of(design: Design, terms: RandomTerms) -> list[Hyperparameter]:
    """Those that describe any of its terms."""
    own = {index for index, term in enumerate(terms.terms) if term.parameter == design.name}
    return [each for each in terms.hyperparameters if own.intersection(each.terms)]


def _short_names(hyperparameters: list[Hyperparameter], terms: RandomTerms) -> dict[str, str]:
    """Other names for their labels: a term stands for its standard deviation, and "sd" for the only one."""
    aliases = {}
    for each in hyperparameters:
        if each.is_deviation:
            term = terms.terms[each.terms[0]].effect.label.replace(" ", "")
            aliases[term] = each.label
            if term.startswith("("):
                aliases[term[1:-1]] = each.label
        alike = [other for other in hyperparameters if other.name == each.name]
        # Any correlation of a tie will do, as one prior describes them all.
        if len(alike) == 1 or each.lkj_offset is not None:
            aliases.setdefault(each.name, each.label)
    return aliases


def _by_term(design: Design, given: Mapping[str, Any], terms: RandomTerms) -> dict[str, Any]:
    """The priors under the design's own spelling of each term, and "" for the real value."""
    count = design.fixed_effects
    hyperparameters = _hyperparameters_of(design, terms)
    labels = (*design.terms[:count], *design.columns[:count], *(each.label for each in hyperparameters))
    spelled = {each: each for each in labels}
    aliases = {"value": ""} | _short_names(hyperparameters, terms)
    if "Intercept" in spelled:
        aliases |= {"1": "Intercept", "(Intercept)": "Intercept"}
    known = aliases | {text.replace(" ", ""): term for text, term in spelled.items()}
    found: dict[str, Any] = {}
    for key, prior in given.items():
        label = known.get(str(key).replace(" ", ""))
        if label is None:
            raise JaxtagError(f"{design.name} has no term '{key}' to take a prior. {suggest(str(key), spelled)}")
        if label in found:
            raise JaxtagError(f"{design.name} has two priors for {label or 'its value'}. Give one.")
        found[label] = prior
    return found
