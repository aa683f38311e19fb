"""Simulating histories from the probabilities that the likelihood itself gives each event.

Animals with the same past form a group, which one multinomial draw splits, so the cost follows the number of distinct
histories and not the number of animals.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.follow_up import spelled
from jaxtag.engine.filtering import outcomes
from jaxtag.engine.first_capture import membership
from jaxtag.engine.paths import MISSED
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.limits import MAX_SIMULATED_POPULATION
from jaxtag.simulation.latent import Dealer, Groups

_GROUPS_IN_A_DRAW, _REPLICATES_IN_A_DRAW = 200_000, 256


class Draw(NamedTuple):
    """Some replicates: their distinct histories, and how many animals of each replicate have each."""

    animal: np.ndarray  # [histories] the row of the original data whose covariates it has
    codes: np.ndarray  # [histories, columns]
    removed: np.ndarray  # [histories]
    counts: Any  # sparse [replicates, histories]


def check_probabilities(valid: Any) -> None:
    if not valid:
        raise JaxtagError(
            "these values give some history a negative probability. Lower the recovery rates or survival."
        )


def check_outcomes(structure: Structure, probability: np.ndarray, animal: np.ndarray) -> None:
    """Refuse probabilities [events, animals] that are negative, or unknown for want of a covariate."""
    check_probabilities(probability.min(initial=0) > -1e-9)
    remedy = "Simulated or expected animals may outlive the real ones, so fill it in to the end of the study."
    lacking = np.unique(animal[probability.sum(axis=0) == 0])
    structure.population.data.refuse([(lacking, "a covariate that varies in time is missing", remedy)])


class Simulator:
    """Replicates of a study: its first releases, covariates, missed occasions and rates of removal, with new fates.

    Where the process models first captures, each session keeps its number of new animals and they are caught anew. One
    population of known size keeps that size instead, if the unseen are counted or `whole_population` asks for it.
    """

    def __init__(self, structure: Structure, whole_population: bool = False) -> None:
        structure = structure.as_planned
        self.structure, self.events = structure, structure.events
        self._first = first = structure.events.process.first_capture
        counted = first is not None and not (first.relative or structure.population.sessions)
        self._whole = counted and (whole_population or bool(first and first.unseen))
        population, paths, missed = structure.population, structure.animals.paths, structure.animals.missed
        data, process = population.data, self.events.process
        self.symbols = tuple(dict.fromkeys([*process.codes, *process.reports, MISSED]))
        self.first_code = population.encounters.live[np.arange(len(data)), paths.start]
        # [data rows] the last step that a survivor takes.
        self.last = paths.end - 1 if process.followed else np.full(len(data), population.steps - 1)
        self.never_released = (data.freq < 0) & (paths.end == paths.start)
        columns = [
            *([paths.start, self.never_released] if first is None else [population.session[paths.start]]),
            self.first_code,
            data.initial_age,
            *missed[np.ptp(missed, axis=1) > 0],
            *(table.lookup.kind_of for table in structure.animals.inputs.values()),
        ]
        kind, self.animal = distinct(
            [*columns, *(codes_of(column) for _, column in data.covariates.items())], len(data)
        )
        released = np.bincount(kind, np.abs(data.freq))
        self.released = np.round(released).astype(np.int64)
        self._exact = released
        if np.abs(self.released - released).max() > 1e-6 and not self._whole:
            message = f"{data.source} has fractions of animals; simulation rounds each release to a whole number."
            warnings.warn(message, JaxtagWarning, stacklevel=4)
        if not self.released.any():
            raise JaxtagError(f"{data.source} releases no whole animal, so there is nothing to simulate.")
        self.removal = self._removal_rates()
        groups = (
            self.released.sum()
            if population.recaptures
            else min(int(self.released.sum()), len(self.animal) * population.steps)
        )
        # This depends on the study alone, so a replicate is the same however many are asked for.
        self.replicates_in_a_draw = int(np.clip(_GROUPS_IN_A_DRAW // groups, 1, _REPLICATES_IN_A_DRAW))

    def _removal_rates(self) -> np.ndarray:
        """[steps] the share of the animals recaptured at the end of each step that were not released again."""
        paths, freq = self.structure.animals.paths, self.structure.population.data.freq
        if not (freq < 0).any():
            return np.zeros(len(paths.events))
        removed = (freq < 0) & ~self.never_released
        recaptured = self.events.is_capture[paths.events] @ np.abs(freq)
        return np.bincount(paths.end[removed] - 1, -freq[removed], len(paths.events)) / np.maximum(recaptured, 1e-300)

    def _first_captures(self, dealer: Dealer, generator: np.random.Generator, replicates: int) -> np.ndarray:
        """[kinds, replicates, occasions] the number first caught."""
        structure, population = self.structure, self.structure.population
        chances, values = structure.first_chances([table[0] for table in dealer.mixture.tables])
        kind = structure.kinds_before_marking[0][self.animal]
        if structure.latent is not None:
            first = dealer.first_captures.sum(axis=0)
            chances = chances._replace(first=first, seen=membership(population) @ first)
        check_probabilities(chances.first.min() > -1e-9)
        own = population.session[:, None] == population.session[structure.animals.paths.start[self.animal]]
        shares, size = np.maximum(chances.first[:, kind] * own, 0).T, self.released
        if self._whole:
            seen, unseen = np.clip(chances.seen[0, kind], 1e-12, 1), self._first and self._first.unseen
            # Animals that only unused columns tell apart share their population's unseen.
            part = self._exact / np.bincount(kind, self._exact)[kind]
            expected = self._exact + part * values[unseen][0, kind] if unseen else self._exact / seen
            if expected.sum() > MAX_SIMULATED_POPULATION:
                raise JaxtagError(f"a population of {expected.sum():.3g} animals is too large to simulate.")
            size = np.diff(np.round(np.append(0, np.cumsum(expected)))).astype(np.int64)
            size = generator.binomial(size[:, None], seen[:, None], (len(size), replicates))
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        return generator.multinomial(np.broadcast_to(size.T, (replicates, len(shares))).T, shares[:, None])

    def _removed_at_marking(self) -> np.ndarray:
        """[occasions] the share of the animals first caught then that were never released."""
        paths, count = self.structure.animals.paths, np.abs(self.structure.population.data.freq)
        removed, new = (
            np.bincount(paths.start, count * each, len(paths.events) + 1) for each in (self.never_released, 1)
        )
        return removed / np.maximum(new, 1e-300)

    def draw(self, coef: np.ndarray, seed: int, index: int, replicates: int | None = None) -> Draw:
        """The replicates of one draw, each of which has a random stream of its own."""
        structure, events, paths = self.structure, self.events, self.structure.animals.paths
        generator, replicates = np.random.default_rng([seed, index]), replicates or self.replicates_in_a_draw
        dealer, steps, states = (
            Dealer(structure, coef, generator, replicates),
            len(paths.events),
            len(events.process.states),
        )
        start = np.where(self.never_released[self.animal], steps, paths.start[self.animal])

        first = None if self._first is None else self._first_captures(dealer, generator, replicates)
        ended: list[tuple] = []

        def as_groups(counts: np.ndarray, first_history: int) -> tuple[np.ndarray, Groups]:
            kind, replicate = np.nonzero(counts)
            kinds, history = np.unique(kind, return_inverse=True)
            return self.animal[kinds], Groups(first_history + history, replicate, counts[kind, replicate])

        def newly_released(step: int, first_history: int) -> tuple[np.ndarray, Groups]:
            if first is None:
                kinds = np.flatnonzero((start == step) & (self.released > 0))
                history, replicate = np.divmod(np.arange(len(kinds) * replicates), replicates)
                return self.animal[kinds], Groups(first_history + history, replicate, self.released[kinds][history])
            removed = generator.binomial(first[..., step], self._removed_at_marking()[step])
            ended.append((-1 - step, True, *as_groups(removed, 0)))
            return as_groups(first[..., step] - removed, first_history)

        # Histories form a tree: each step records their parents and events, and which groups go no further.
        # Those that take no step end at -1 less the occasion of their capture.
        animal, caught, belief = np.zeros(0, dtype=int), np.zeros(0, dtype=bool), np.zeros((states, 0))
        groups, tree = Groups(animal, animal, animal), []
        going = node = animal
        for step in range(steps):
            new, nodes, released = dealer.deal(step, *newly_released(step, len(animal)), len(animal))
            node = np.concatenate([node, nodes])
            root = np.concatenate([np.full(len(animal), -1), paths.initial_state[new]])
            animal, caught = np.concatenate([animal, new]), np.concatenate([caught, np.ones(len(new), dtype=bool)])
            parent = np.concatenate([going, np.full(len(new), -1)])
            groups = Groups._make(np.concatenate(each) for each in zip(groups, released, strict=True))
            possible = outcomes(
                structure, dealer.values(node), step, animal, caught, root, np.pad(belief, ((0, 0), (0, len(new))))
            )
            check_outcomes(structure, possible.probability, animal)
            shares = np.maximum(possible.probability.T, 0)
            shares /= shares.sum(axis=1, keepdims=True)
            counts = (
                generator.multinomial(groups.size, shares[groups.history]) if len(animal) else np.zeros((0, 0), int)
            )
            group, choice = np.nonzero(counts)
            history, firsts = distinct([groups.history[group], choice], len(group))
            old, chosen = groups.history[group[firsts]], choice[firsts]
            groups, event = Groups(history, groups.replicate[group], counts[group, choice]), possible.events[chosen]
            tree.append((parent[old], event))

            if self.removal[step]:
                removed = generator.binomial(groups.size, self.removal[step] * events.is_capture[event][history])
                ended.append((step, True, animal[old], groups._replace(size=removed).take(removed > 0)))
                groups = groups._replace(size=groups.size - removed).take(removed < groups.size)
            over = events.is_final[event] | (step >= self.last[animal[old]])
            ended.append((step, False, animal[old], groups.take(over[groups.history])))
            groups = groups.take(~over[groups.history])
            going = np.flatnonzero(~over)
            groups = groups._replace(history=(np.cumsum(~over) - 1)[groups.history])
            animal, node, caught, belief = (
                animal[old[going]],
                node[old[going]],
                events.is_capture[event[going]],
                possible.filtered_probs[chosen[going], :, old[going]].T,
            )
        idle, released = newly_released(steps, 0)
        found = self._assemble(tree, [*ended, (-1 - steps, False, idle, released)], replicates)
        return found if structure.latent is None else _merged(found)

    def _assemble(self, tree: list[tuple[np.ndarray, np.ndarray]], ended: list[tuple], replicates: int) -> Draw:
        leaves, entries, found = [], [], 0
        for step, removed, animals, groups in ended:
            number, firsts = distinct([groups.history], len(groups.history))
            node = groups.history[firsts]
            leaves.append((np.full(len(node), step), np.full(len(node), removed), animals[node], node))
            entries.append((groups.size, groups.replicate, found + number))
            found += len(node)
        last, removed, animal, node = (np.concatenate(each) for each in zip(*leaves, strict=True))
        count, replicate, history = (np.concatenate(each) for each in zip(*entries, strict=True))
        happened, start = self.structure.animals.missed[:, animal], -1 - last
        for step in reversed(range(len(tree))):
            rows = np.flatnonzero((last >= step) & (node >= 0))
            parent, event = tree[step]
            happened[step, rows], node[rows] = event[node[rows]], parent[node[rows]]
            start[rows] = step
        counts = sparse.csr_array((count.astype(float), (replicate, history)), (replicates, found))
        if self._first is not None:
            return Draw(animal, self.spell(animal, happened, start), removed, counts)
        return Draw(animal, self.spell(animal, happened), removed | self.never_released[animal], counts)

    def spell(self, animal: np.ndarray, happened: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """Events [steps, histories] of the given animals, as codes [histories, columns] into `symbols`."""
        process, data = self.events.process, self.structure.population.data

        def indices(symbols: tuple) -> np.ndarray:
            return np.array(
                [self.symbols.index(each) if each in self.symbols else 0 for each in symbols], dtype=np.uint8
            )

        if (planned := self.structure.population.follow_up) is not None:
            # A death that is found with no report has the usual symbol.
            deaths = indices((*process.reports, "1"))[self.events.report] * self.events.is_final
            return spelled(data, planned, animal, deaths[happened], self.symbols)
        live = np.zeros((len(animal), len(happened) + 1), dtype=np.uint8)
        live[:, 1:] = indices((*process.codes, MISSED))[self.events.code][happened.T]
        start = self.structure.animals.paths.start[animal] if start is None else start
        live[np.arange(len(animal)), start] = indices(data.symbols)[self.first_code[animal]]
        if process.layout == "LLLL":
            return live
        reports = indices((*process.reports, MISSED))[self.events.report][happened.T]
        return np.stack([live[:, :-1], reports], axis=2).reshape(len(animal), -1)


def _merged(draw: Draw) -> Draw:
    """With one row for histories that only their latent effects told apart."""
    number, firsts = distinct([draw.animal, draw.removed, *draw.codes.T], len(draw.animal))
    same = sparse.csr_array((np.ones(len(number)), (np.arange(len(number)), number)))
    return Draw(draw.animal[firsts], draw.codes[firsts], draw.removed[firsts], (draw.counts @ same).sorted_indices())
