"""A score for memory: whether animals are next caught in the stratum in which they were caught before.

An m-array forgets where its releases came from, so this looks at the histories. It is the diagonal of the tables of
WBWA (Pradel, Wintrebert and Gimenez 2003), less what their margins expect, summed. The bootstrap gives its mean and
its spread, so whatever the model knows of movement is allowed for.
"""

import numpy as np
from scipy import sparse

from jaxtag.design.distinct import distinct
from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.cohorts import strata_of, stratum_of_code
from jaxtag.diagnostics.m_array import MArray
from jaxtag.diagnostics.patterns.shapes import LEAST_VARIANCE
from jaxtag.diagnostics.samples import Sample, real_sample


def memory_scores(bootstrap: Bootstrap) -> np.ndarray | None:
    """[1 + replicates] with the real data first. None if too few animals are caught three times to tell."""
    array = bootstrap.array
    samples = [real_sample(array.structure)], (sample for sample, *_ in bootstrap.samples())
    excess = np.concatenate([_excess_returns(array, sample) for some in samples for sample in some])
    simulated = excess[1:]
    return (excess - simulated.mean()) / simulated.std() if simulated.var() >= LEAST_VARIANCE else None


def _excess_returns(array: MArray, sample: Sample) -> np.ndarray:
    """[data sets] in animals."""
    strata = strata_of(array.structure)
    strata_seen = stratum_of_code(array.structure)[array.captured_as(sample.paths)].T
    # Path by path, so neighbours in these lists are successive captures.
    path, occasion = np.nonzero(strata_seen >= 0)
    stratum = strata_seen[path, occasion]
    middle = np.flatnonzero(path[:-2] == path[2:]) + 1
    before = stratum[middle - 1]
    after = stratum[middle + 1]
    path = path[middle]
    table, firsts = distinct([array.group_of[sample.paths.animal[path]], occasion[middle], stratum[middle]], len(path))

    def margins(stratum: np.ndarray) -> np.ndarray:
        """[data sets, tables, strata]"""
        shape = (sample.counts.shape[1], len(firsts) * len(strata))
        cells = sparse.csr_array((np.ones(len(path)), (path, table * len(strata) + stratum)), shape)
        return (sample.counts @ cells).toarray().reshape(sample.counts.shape[0], len(firsts), len(strata))

    rows = margins(before)
    expected = np.sum(rows * margins(after), axis=2) / np.maximum(rows.sum(axis=2), 1e-300)
    returns = np.bincount(path, before == after, sample.counts.shape[1])
    return sample.counts @ returns - expected.sum(axis=1)
