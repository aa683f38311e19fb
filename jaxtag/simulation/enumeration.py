"""The enumerator: every path that released animals can take, by a breadth-first walk of the tree of histories.

Whole histories double in number with each occasion. But after an event that reveals the state, the future does not
depend on the past. So a history can be cut there into stretches, and all the animals that start again alike share the
stretches that follow. For the Cormack-Jolly-Seber model they are the cells of the m-array (Burnham et al. 1987).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.engine.filtering import Outcomes
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.numerics import ZERO_PROBABILITY
from jaxtag.simulation.checks import check_outcomes
from jaxtag.simulation.flow import NOWHERE, Flow
from jaxtag.simulation.tree import Branches, HistoryTree, Leaves, Roots, concatenate


class Enumeration(NamedTuple):
    """Paths, in the order of their ends."""

    paths: Paths
    probability: np.ndarray  # [paths] given its source
    flow: Flow


class TooManyPaths(Exception):
    """The caller knows the remedy."""


def enumerate_paths(
    structure: Structure,
    coef: np.ndarray,
    releases: Paths,
    *,
    cut_after: np.ndarray | bool = False,
    list_after: np.ndarray | bool = False,
    most: float = np.inf,
    prune: Callable[[int, HistoryTree, Branches], Branches] | None = None,
    regroup: Callable[[int, Branches, Outcomes], Outcomes] | None = None,
) -> Enumeration:
    """The paths that have a chance at `coef`.

    Args:
        releases: Where animals start, and where they end if nothing final happens.
        cut_after: [events] those that end a path and start another. Each must reveal the state.
        list_after: [events] those after which a path that goes on is listed too. It is the sum of its longer forms.
        most: More paths than this raise `TooManyPaths`.
        prune: Before each step, gives the branches to go on with. Without it, each must have valid probabilities.
        regroup: Replaces the outcomes of a step by others that are as complete.
    """
    events = structure.events
    steps = structure.population.steps
    table_values = structure.table_values(coef)
    is_cut = np.broadcast_to(cut_after, events.code.shape)
    is_listed = np.broadcast_to(list_after, events.code.shape)

    tree = HistoryTree(structure)
    released = Roots.of(releases)
    restarted = released.take(slice(0))
    branches = tree.plant(restarted)
    entry = np.full(len(released.animal), NOWHERE)
    leaves: list[Leaves] = []
    # For each leaf that is cut, in order: its index among all leaves, and the node at which it starts again.
    cut_leaves = []
    cut_nodes = []
    found = 0
    for step in range(steps + 1):
        rows = np.flatnonzero(released.start == step)
        node, planted = _plant_nodes(tree, table_values, concatenate([released.take(rows), restarted]))
        entry[rows] = node[: len(rows)]
        cut_nodes.append(node[len(rows) :])

        takes_no_step = tree.roots.planned_end[planted.root] <= step
        leaves.append(planted.leaves(takes_no_step, end=step))
        found += len(leaves[-1].root)
        if step == steps:
            break

        branches = concatenate([branches, planted.take(~takes_no_step)])
        if prune is not None:
            branches = prune(step, tree, branches)
        possible = tree.outcomes(table_values, branches)
        if prune is None:
            check_outcomes(structure, possible.probability, tree.animal(branches))
        if regroup is not None:
            possible = regroup(step, branches, possible)
        rows, choice = np.nonzero(possible.probability.T > ZERO_PROBABILITY)
        if found + len(rows) > most:
            raise TooManyPaths
        branches = tree.extend(branches, possible, rows, choice)

        is_over = tree.is_over(branches)
        starts_again = is_cut[branches.event] & ~is_over
        listed = is_over | starts_again | is_listed[branches.event]
        leaves.append(branches.leaves(listed, end=step + 1))
        cut_leaves.append(found + np.flatnonzero(starts_again[listed]))
        found += len(leaves[-1].root)
        restarted = _restarts(tree, branches.root[starts_again], branches.event[starts_again], step + 1)
        branches = branches.take(~is_over & ~starts_again)

    every_leaf = concatenate(leaves)
    sink = np.full((1, found), NOWHERE)
    sink[0, np.concatenate(cut_leaves)] = np.concatenate(cut_nodes)
    flow = Flow(entry=entry, source=tree.roots.label[every_leaf.root], sink=sink)
    return Enumeration(paths=tree.paths(every_leaf), probability=every_leaf.probability, flow=flow)


def _plant_nodes(tree: HistoryTree, table_values: list[np.ndarray], roots: Roots) -> tuple[np.ndarray, Branches]:
    """The node of each of some roots on one occasion, which those that are alike share; and the new branches."""
    first_node = tree.roots.label.max(initial=-1) + 1
    number, examples = distinct([roots.animal, roots.planned_end, roots.initial_state, roots.caught], len(roots.animal))
    nodes = roots.take(examples)._replace(label=first_node + np.arange(len(examples)))
    probs = tree.first_code_probs(table_values, nodes)
    rows, code = np.nonzero(probs > ZERO_PROBABILITY)
    return first_node + number, tree.plant(nodes.with_first_codes(rows, code))._replace(probability=probs[rows, code])


def _restarts(tree: HistoryTree, root: np.ndarray, event: np.ndarray, occasion: int) -> Roots:
    """Where branches from some roots start again, after events that reveal their states."""
    events = tree.structure.events
    return tree.roots.take(root)._replace(
        start=np.full(len(root), occasion),
        initial_state=events.reveals[event],
        caught=events.is_capture[event],
    )
