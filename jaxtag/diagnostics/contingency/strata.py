"""The tables that test the JMV model of movement between strata (Pradel, Wintrebert and Gimenez 2003).

On each occasion, TEST 3G compares the futures of the animals that are released in one stratum, by their pasts. TEST M
asks whether those that were missed, which must have been in some stratum, have the futures of those that were caught.
"""

from collections.abc import Iterator

import numpy as np

from jaxtag.data.encounters import last_true
from jaxtag.design.distinct import distinct
from jaxtag.diagnostics.contingency.tables import Captures, ContingencyTable

OF_MIXTURES = ("M.ITEC", "M.LTEC")
TESTS = ("3G.SR", "3G.SM", "WBWA", *OF_MIXTURES)


def tables(captures: Captures, group: np.ndarray) -> Iterator[ContingencyTable]:
    """Every table. An occasion has several for one group if its animals differ in the occasions still to be watched."""
    for number in np.unique(group).tolist():
        own = group == number
        yield from _of_group(
            captures._replace(code=captures.code[own], unwatched=captures.unwatched[own], freq=captures.freq[own]),
            number,
        )


def _of_group(captures: Captures, group: int) -> Iterator[ContingencyTable]:
    names = captures.kinds
    strata = len(names)
    rows, occasions = captures.code.shape
    # From 1, among the strata in which this group is ever caught.
    number_of_code = np.array([names.index(each) + 1 if each in names else 0 for each in captures.symbols], np.uint8)
    stratum = number_of_code[captures.code]
    weight = np.abs(captures.freq)
    last = last_true(stratum > 0)
    latest = stratum.copy()
    for occasion in range(1, occasions):
        latest[:, occasion] = np.where(stratum[:, occasion], stratum[:, occasion], latest[:, occasion - 1])

    # The occasion and stratum of the next capture as one number, or one past them all for an animal that has none.
    following = np.full(rows, occasions * strata)
    alike = np.zeros(rows, dtype=np.int64)
    for occasion in range(occasions - 2, 0, -1):
        ahead = stratum[:, occasion + 1].astype(np.int64)
        following = np.where(ahead, (occasion + 1) * strata + ahead - 1, following)
        alike = distinct([alike, captures.unwatched[:, occasion + 1]], rows)[0]
        shape = (strata + 1, strata + 1, (occasions - occasion - 1) * strata + 1)
        place = (stratum[:, occasion], latest[:, occasion - 1], following - (occasion + 1) * strata)
        cell = np.ravel_multi_index(place, shape)
        at_large = np.flatnonzero((latest[:, occasion] > 0) & ((captures.freq > 0) | (last > occasion)))
        at_large = at_large[np.argsort(alike[at_large])]
        for own in np.split(at_large, np.flatnonzero(np.diff(alike[at_large])) + 1):
            counts = np.bincount(cell[own], weight[own], np.prod(shape)).reshape(shape)
            for name, released in zip(names, counts[1:], strict=True):
                for test, table in _of_release(released) if released.any() else ():
                    yield ContingencyTable(test=test, group=group, occasion=occasion, counts=table, stratum=name)
            for test, table in _of_missed(counts):
                yield ContingencyTable(test=test, group=group, occasion=occasion, counts=table)


def _of_release(counts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """TEST 3G, from counts [new, then the stratum before; (when, where) next caught, then never]."""
    strata = len(counts) - 1
    again = counts[:, :-1]
    # Those never seen again come first, so that transients are positive, as in TEST 3.SR.
    whether = np.column_stack([counts[:, -1], again.sum(axis=1)])
    old = again[1:].reshape(strata, -1, strata)  # [before, when, after]
    yield "3G.SR", np.array([whether[0], whether[1:].sum(axis=0)])
    yield "WBWA", old.sum(axis=1)
    yield "3G.SM", np.array([again[0], again[1:].sum(axis=0)])
    yield "3G.SM", whether[1:, ::-1]
    for after in range(strata):
        yield "3G.SM", old[:, :, after]


def _of_missed(counts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """TEST M, from counts [missed, then the stratum now; as in `_of_release`]. The missed animals' rows come first."""
    strata = len(counts) - 1
    again = np.vstack([counts[0, 1:], counts[1:].sum(axis=1)])[:, :-1].reshape(2 * strata, -1, strata)
    later = again[:, 1:]
    if later.shape[1] > 0:
        yield "M.ITEC", np.hstack([again[:, 0], later.sum(axis=1)])
    if later.shape[1] > 1:
        yield "M.LTEC", later.reshape(2 * strata, -1)
