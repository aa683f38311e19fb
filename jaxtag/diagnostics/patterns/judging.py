"""Which patterns stand out from the bootstrap, with the chance of any false finding held to a level."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jaxtag.diagnostics.patterns.shapes import Shape

ALPHA = 0.05
# Where several patterns stand out, the commonest failures of live data are given these odds of being the cause.
_ODDS = {"new rows": 20.0, "repeats": 5.0}


class Test(NamedTuple):
    """A pattern's result. Where it cannot be tested there is no shape, and `absorbed` tells if the model is why."""

    shape: Shape | None
    score: float = np.nan
    p_value: float = np.nan
    absorbed: bool = False
    explained_by: str | None = None  # a stronger pattern that leaves nothing of this one

    @property
    def is_found(self) -> bool:
        return self.p_value <= ALPHA and self.explained_by is None


class Judge:
    """For some shapes, whose scores have the correlations of the unit vectors `directions` [shapes, cells]."""

    def __init__(self, shapes: Sequence[Shape], directions: np.ndarray) -> None:
        self._shapes, self._directions = shapes, directions
        self._two_sided = np.array([shape.two_sided for shape in shapes], dtype=bool)
        patterns = np.array([shape.pattern for shape in shapes])
        self._own = {str(name): np.flatnonzero(patterns == name) for name in dict.fromkeys(patterns)}

    def with_independent(self, shape: Shape) -> "Judge":
        """For one more shape, whose score is uncorrelated with the others."""
        directions = np.pad(self._directions, (0, 1))
        directions[-1, -1] = 1
        return Judge([*self._shapes, shape], directions)

    def tests(self, observed: np.ndarray, simulated: np.ndarray) -> dict[str, Test]:
        """Each pattern's test from scores [shapes] and [replicates, shapes], the strongest first."""
        scores = np.vstack([observed, simulated])
        p_values = self._p_values(scores, self._own)

        def rank(name: str) -> tuple[bool, float]:
            return p_values[name] > ALPHA, self._log_tail(scores[:1], self._own[name])[0] - np.log(_ODDS.get(name, 1))

        tests: dict[str, Test] = {}
        causes: list[int] = []
        for name in sorted(self._own, key=rank):
            best = int(self._own[name][self._sizes(observed)[self._own[name]].argmax()])
            tests[name] = Test(self._shapes[best], float(observed[best]), p_values[name])
            if tests[name].is_found and causes and self._follows(scores, causes, best):
                # The strongest cause that has anything in common with it.
                cause = causes[np.argmax(self._directions[causes] @ self._directions[best] != 0)]
                tests[name] = tests[name]._replace(explained_by=self._shapes[cause].pattern)
            if tests[name].is_found:
                causes = self._with_more_of_its_kind(observed, [*causes, best])
        return tests

    def _sizes(self, scores: np.ndarray) -> np.ndarray:
        return np.where(self._two_sided, np.abs(scores), scores)

    def _log_tail(self, scores: np.ndarray, among: np.ndarray) -> np.ndarray:
        """[data sets] a rough log p-value of the largest of some scores, which has no floor as the bootstrap's has."""
        return log_ndtr(-self._sizes(scores)[:, among].max(axis=1)) + np.log(np.sum(1 + self._two_sided[among]))

    def _p_values(self, scores: np.ndarray, own: Mapping[str, np.ndarray]) -> dict[str, float]:
        """The share of data sets in which any pattern is as rare as each is in the first (Westfall and Young 1993)."""
        rarity = {}
        for name, among in own.items():
            tail = self._log_tail(scores, among)
            # The number of data sets that are as extreme. A fraction breaks ties between patterns.
            rarity[name] = np.searchsorted(np.sort(tail), tail + 1e-9) + 1 / (2 - np.minimum(tail, 0))
        rarest = np.min([*rarity.values(), np.full(len(scores), np.inf)], axis=0)
        return {name: float(np.mean(rarest <= each[0] + 1e-9)) for name, each in rarity.items()}

    def _follows(self, scores: np.ndarray, causes: list[int], shape: int) -> bool:
        """Whether a shape's pattern no longer stands out once some others are allowed for."""
        rest, distinguishable = self._given(scores, causes)
        own = {name: among[distinguishable[among]] for name, among in self._own.items() if distinguishable[among].any()}
        name = self._shapes[shape].pattern
        # A shape only approximates its violation, and in a large study a small remainder is significant.
        if name not in own or np.abs(rest[0, own[name]]).max() < abs(scores[0, shape]) / 2:
            return True
        return self._p_values(rest, own)[name] > ALPHA

    def _with_more_of_its_kind(self, observed: np.ndarray, causes: list[int]) -> list[int]:
        """Add shapes of the last cause's pattern, such as a second bad release, while they best explain the rest."""
        while True:
            [rest], distinguishable = self._given(observed[None], causes)
            sizes = self._sizes(rest) * distinguishable
            if sizes.max() < 2 or self._shapes[sizes.argmax()].pattern != self._shapes[causes[-1]].pattern:
                return causes
            causes = [*causes, int(sizes.argmax())]

    def _given(self, scores: np.ndarray, causes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The scores that are left once some shapes are allowed for, and which shapes differ enough from those."""
        correlation = self._directions[causes] @ self._directions.T
        slopes = np.linalg.lstsq(correlation[:, causes], correlation, rcond=None)[0]
        variance = 1 - np.sum(slopes * correlation, axis=0)
        return (scores - scores[:, causes] @ slopes) / np.sqrt(np.maximum(variance, 0.02)), variance > 0.02
