"""Simulating histories from the probabilities that the likelihood itself gives each event.

This is ancestral sampling of the observations: event t is drawn from P(event t | earlier events), which the forward
filter gives, so no hidden state is ever drawn. Animals with the same past are split by one multinomial draw, so the
cost follows the number of distinct histories and not the number of animals.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxtag.design.distinct import distinct
from jaxtag.engine.first_capture import membership
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.limits import MAX_SIMULATED_POPULATION
from jaxtag.numerics import STATED_TOLERANCE, TINY
from jaxtag.simulation.checks import check_outcomes, check_probabilities
from jaxtag.simulation.codes import as_codes, symbols_of
from jaxtag.simulation.counts import Counts, nonzero_counts
from jaxtag.simulation.latent import LatentEffects
from jaxtag.simulation.releases import (
    never_released,
    planned_paths,
    release_kinds,
    removal_rates,
    removal_rates_at_marking,
)
from jaxtag.simulation.tree import Branches, HistoryTree, Leaves, Roots, concatenate

# One draw makes at most so many replicates, and fewer if their counts would have more than so many entries.
_REPLICATES_IN_A_DRAW = 256
_ENTRIES_IN_A_DRAW = 200_000
# A release that is this close to a whole number is one.
_WHOLE = 1e-6
# The least chance of being seen that the size of a population is worked out from.
_LEAST_SEEN = 1e-12


class Draw(NamedTuple):
    """Some replicates: their distinct histories, and how many animals of each replicate have each."""

    animal: np.ndarray  # [histories] the row of the original data whose covariates it has
    codes: np.ndarray  # [histories, columns]
    removed: np.ndarray  # [histories]
    counts: Any  # sparse [replicates, histories]


class _Ended(NamedTuple):
    """Histories that go no further."""

    leaves: Leaves
    removed: np.ndarray  # [leaves]
    counts: Counts

    @classmethod
    def of(cls, branches: Branches, counts: Counts, end: int, removed: bool) -> "_Ended":
        """Those of the branches that the counts have animals on."""
        leaf, examples = distinct([counts.history], len(counts.history))
        return cls(
            leaves=branches.leaves(counts.history[examples], end),
            removed=np.full(len(examples), removed),
            counts=counts._replace(history=leaf),
        )


class Simulator:
    """Replicates of a study: its first releases, covariates, missed occasions and rates of removal, with new fates.

    Where the process models first captures, each session keeps its number of new animals and they are caught anew. One
    population of known size keeps that size instead, if the unseen are counted or `whole_population` asks for it,
    unless `same_catch` forbids it.
    """

    def __init__(self, structure: Structure, whole_population: bool = False, same_catch: bool = False) -> None:
        self.structure = structure.as_planned
        population = self.structure.population
        data = population.data
        process = self.structure.events.process
        self.symbols = symbols_of(process)
        self._first = process.first_capture
        self._keeps_size = False
        if self._first is not None and not (self._first.relative or population.sessions or same_catch):
            self._keeps_size = whole_population or bool(self._first.unseen)

        kind, examples = release_kinds(self.structure, by_session=self._first is not None)
        self._releases = Roots.of(planned_paths(self.structure).take(examples))
        self._never_released = never_released(self.structure)
        self._exact_sizes = np.bincount(kind, np.abs(data.freq))
        self._sizes = np.round(self._exact_sizes).astype(np.int64)
        if np.abs(self._sizes - self._exact_sizes).max() > _WHOLE and not self._keeps_size:
            message = f"{data.source} has fractions of animals; simulation rounds each release to a whole number."
            warnings.warn(message, JaxtagWarning, stacklevel=4)
        if not self._sizes.any():
            raise JaxtagError(f"{data.source} releases no whole animal, so there is nothing to simulate.")
        self._removal = removal_rates(self.structure)
        self._removal_at_marking = removal_rates_at_marking(self.structure)

        entries = int(self._sizes.sum())
        if not population.recaptures:
            entries = min(entries, len(examples) * population.steps)
        # This depends on the study alone, so a replicate is the same however many are asked for.
        self.replicates_in_a_draw = int(np.clip(_ENTRIES_IN_A_DRAW // entries, 1, _REPLICATES_IN_A_DRAW))

    def draw(self, coef: np.ndarray, seed: int, index: int, replicates: int | None = None) -> Draw:
        """The replicates of one draw, each of which has a random stream of its own."""
        steps = self.structure.population.steps
        generator = np.random.default_rng([seed, index])
        replicates = replicates or self.replicates_in_a_draw
        effects = LatentEffects(self.structure, coef, generator, replicates)
        first_caught = None if self._first is None else self._first_captures(effects, generator, replicates)

        tree = HistoryTree(self.structure)
        roots, counts = self._marked(0, np.zeros((0, replicates), dtype=int))
        branches = tree.plant(roots)
        ended: list[_Ended] = []
        for occasion in range(steps + 1):
            if first_caught is None:
                roots, released = self._released(occasion, replicates)
            else:
                lost = generator.binomial(first_caught[..., occasion], self._removal_at_marking[occasion])
                roots, removed = self._marked(occasion, lost)
                ended.append(_Ended.of(tree.plant(roots), removed, occasion, removed=True))
                roots, released = self._marked(occasion, first_caught[..., occasion] - lost)
            if occasion < steps or self.structure.events.models_first_event:
                rows, node, released = effects.assign(occasion, roots.animal, released)
                roots = roots.take(rows)._replace(label=node)
                roots, released = self._first_codes(tree, effects, generator, roots, released)
            if occasion == steps:
                ended.append(_Ended.of(tree.plant(roots), released, occasion, removed=False))
                break
            counts = concatenate([counts, released._replace(history=len(branches.root) + released.history)])
            branches = concatenate([branches, tree.plant(roots)])
            branches, counts = self._next_events(tree, effects, generator, branches, counts)
            branches, counts = self._going_on(tree, generator, occasion, branches, counts, ended)

        found = self._assemble(tree, ended, replicates)
        return found if self.structure.latent is None else _merged(found)

    def _released(self, occasion: int, replicates: int) -> tuple[Roots, Counts]:
        """The study's own releases on an occasion. Animals that were never released come with the last."""
        steps = self.structure.population.steps
        start = np.where(self._never_released[self._releases.animal], steps, self._releases.start)
        kinds = np.flatnonzero((start == occasion) & (self._sizes > 0))
        history, replicate = np.divmod(np.arange(len(kinds) * replicates), replicates)
        counts = Counts(history=history, replicate=replicate, size=self._sizes[kinds][history])
        return self._releases.take(kinds), counts

    def _marked(self, occasion: int, sizes: np.ndarray) -> tuple[Roots, Counts]:
        """Animals whose first capture was drawn to be on an occasion, from their numbers [kinds, replicates]."""
        kinds, counts = nonzero_counts(sizes)
        roots = self._releases.take(kinds)._replace(
            start=np.full(len(kinds), occasion),
            planned_end=np.full(len(kinds), self.structure.population.steps),
        )
        return roots, counts

    def _first_captures(self, effects: LatentEffects, generator: np.random.Generator, replicates: int) -> np.ndarray:
        """[kinds, replicates, occasions] the number first caught."""
        structure = self.structure
        session = structure.entry_period
        chances, values = structure.first_chances([table[0] for table in effects.mixture.tables])
        if structure.latent is not None:
            first = effects.first_captures.sum(axis=0)
            chances = chances._replace(first=first, seen=membership(structure.population) @ first)
        check_probabilities(chances.first.min() > -STATED_TOLERANCE)

        kind = structure.kinds_before_marking[0][self._releases.animal]
        in_own_session = session[:, None] == session[self._releases.start]
        probs = np.maximum(chances.first[:, kind] * in_own_session, 0).T
        probs /= np.maximum(probs.sum(axis=1, keepdims=True), TINY)
        caught = np.broadcast_to(self._sizes[:, None], (len(kind), replicates))
        if self._keeps_size:
            seen = np.clip(chances.seen[0, kind], _LEAST_SEEN, 1)
            caught = generator.binomial(self._population(kind, seen, values)[:, None], seen[:, None], caught.shape)
        return generator.multinomial(caught, probs[:, None])

    def _population(self, kind: np.ndarray, seen: np.ndarray, values: dict[str, Any]) -> np.ndarray:
        """[kinds] the number of animals, seen or not. `kind` is each one's among the `kinds_before_marking`."""
        assert self._first is not None
        if self._first.unseen:
            # Animals that only unused columns tell apart share their population's unseen.
            share = self._exact_sizes / np.bincount(kind, self._exact_sizes)[kind]
            expected = self._exact_sizes + share * values[self._first.unseen][0, kind]
        else:
            expected = self._exact_sizes / seen
        if expected.sum() > MAX_SIMULATED_POPULATION:
            raise JaxtagError(f"a population of {expected.sum():.3g} animals is too large to simulate.")
        # Rounding the running total keeps the sum.
        return np.diff(np.round(np.cumsum(expected)), prepend=0).astype(np.int64)

    def _first_codes(
        self, tree: HistoryTree, effects: LatentEffects, generator: np.random.Generator, roots: Roots, counts: Counts
    ) -> tuple[Roots, Counts]:
        """Where the process models the first code, the animals of each release are multinomial over the codes."""
        if not self.structure.events.models_first_event:
            return roots, counts
        rows, code, counts = _split(generator, counts, tree.first_code_probs(effects.table_values(roots.label), roots))
        return roots.with_first_codes(rows, code), counts

    def _next_events(
        self,
        tree: HistoryTree,
        effects: LatentEffects,
        generator: np.random.Generator,
        branches: Branches,
        counts: Counts,
    ) -> tuple[Branches, Counts]:
        """Take a step: the animals on each branch are multinomial over its outcomes."""
        possible = tree.outcomes(effects.table_values(tree.roots.label[branches.root]), branches)
        check_outcomes(self.structure, possible.probability, tree.animal(branches))
        rows, choice, counts = _split(generator, counts, possible.probability.T)
        return tree.extend(branches, possible, rows, choice), counts

    def _going_on(
        self,
        tree: HistoryTree,
        generator: np.random.Generator,
        step: int,
        branches: Branches,
        counts: Counts,
        ended: list[_Ended],
    ) -> tuple[Branches, Counts]:
        """What is left after a step. Animals that are removed, or whose histories are over, are added to `ended`."""
        if self._removal[step]:
            is_captured = self.structure.events.is_capture[branches.event]
            lost = generator.binomial(counts.size, self._removal[step] * is_captured[counts.history])
            ended.append(_Ended.of(branches, counts._replace(size=lost).take(lost > 0), step + 1, removed=True))
            counts = counts._replace(size=counts.size - lost).take(lost < counts.size)
        is_over = tree.is_over(branches)
        ended.append(_Ended.of(branches, counts.take(is_over[counts.history]), step + 1, removed=False))
        counts = counts.take(~is_over[counts.history])
        new_number = np.cumsum(~is_over) - 1
        return branches.take(~is_over), counts._replace(history=new_number[counts.history])

    def _assemble(self, tree: HistoryTree, ended: list[_Ended], replicates: int) -> Draw:
        paths = tree.paths(concatenate([each.leaves for each in ended]))
        removed = np.concatenate([each.removed for each in ended])
        if self._first is None:
            removed |= self._never_released[paths.animal]
        offsets = np.cumsum([0, *(len(each.removed) for each in ended[:-1])])
        pairs = zip(ended, offsets, strict=True)
        counts = concatenate([each.counts._replace(history=offset + each.counts.history) for each, offset in pairs])
        entries = (counts.size.astype(float), (counts.replicate, counts.history))
        return Draw(
            animal=paths.animal,
            codes=as_codes(self.structure, paths),
            removed=removed,
            counts=sparse.csr_array(entries, (replicates, len(removed))),
        )


def _split(generator: np.random.Generator, counts: Counts, probs: np.ndarray) -> tuple[np.ndarray, np.ndarray, Counts]:
    """For probabilities [histories, outcomes]: the history and the outcome of each new history, and their counts."""
    probs = np.maximum(probs, 0)
    probs /= probs.sum(axis=1, keepdims=True)
    sizes = generator.multinomial(counts.size, probs[counts.history]) if len(probs) else np.zeros((0, 0), int)
    entry, choice = np.nonzero(sizes)
    history, examples = distinct([counts.history[entry], choice], len(entry))
    split = Counts(history=history, replicate=counts.replicate[entry], size=sizes[entry, choice])
    return counts.history[entry[examples]], choice[examples], split


def _merged(draw: Draw) -> Draw:
    """With one row for histories that only their latent effects told apart."""
    number, examples = distinct([draw.animal, draw.removed, *draw.codes.T], len(draw.animal))
    same = sparse.csr_array((np.ones(len(number)), (np.arange(len(number)), number)))
    return Draw(
        animal=draw.animal[examples],
        codes=draw.codes[examples],
        removed=draw.removed[examples],
        counts=(draw.counts @ same).sorted_indices(),
    )
