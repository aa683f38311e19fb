"""The saturated model, against which a deviance is measured.

Within a cohort, each distinct past has a free distribution of what happens next. That is the usual multinomial over
whole histories, except that a removed animal simply leaves the study, as it does in the fitted likelihood.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from jaxtag.design.distinct import distinct
from jaxtag.diagnostics.samples import Sample


def saturated_n2ll(sample: Sample, cohort_of: np.ndarray) -> np.ndarray:
    """-2 log-likelihood [data sets]. `cohort_of` numbers the rows of the real data."""
    paths, counts = sample
    cohort, everyone = cohort_of[paths.animal], np.arange(len(paths.start))
    # This adds nothing unless a cohort spans several occasions of first capture, or several first codes.
    past = distinct([cohort, paths.start, paths.initial_state], len(cohort))[0]
    log_likelihood = _sum_n_log_n(counts, everyone, past) - _sum_n_log_n(counts, everyone, cohort)
    for step, event in enumerate(paths.events):
        rows = np.flatnonzero((paths.start <= step) & (step < paths.end))
        longer = distinct([past, np.where(paths.start <= step, event, 0)], len(past))[0]
        log_likelihood += _sum_n_log_n(counts, rows, longer) - _sum_n_log_n(counts, rows, past)
        past = longer
    return -2 * log_likelihood


def _sum_n_log_n(counts: Any, rows: np.ndarray, number: np.ndarray) -> np.ndarray:
    """For each data set, over the totals of the given paths that share a number."""
    totals = counts @ sparse.csr_array((np.ones(len(rows)), (rows, number[rows])), (len(number), number.max() + 1))
    totals.data = xlogy(totals.data, totals.data)
    return totals.sum(axis=1)
