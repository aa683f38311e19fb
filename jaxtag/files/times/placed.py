"""The occasions of field records."""

from typing import NamedTuple

import numpy as np

from jaxtag.files.times.seasons import Season


class Placed(NamedTuple):
    """When each record was made."""

    occasion: np.ndarray  # int [records]: the last occasion that opened on or before it
    within: np.ndarray  # bool [records]: during that occasion, not in the gap after it
    order: np.ndarray  # int [records]: the day, or the occasion when no date is known
    occasions: int
    begin_time: float
    texts: np.ndarray  # the date or year as it is shown in a message
    intervals: list[float] | None = None  # when there are sessions, or days
    season: Season | None = None  # when dates were cut into years
    unit: str = "years"  # what the occasions are: years, days, periods, visits or sessions

    @property
    def is_dated(self) -> bool:
        """Whether the occasions were worked out from dates."""
        return self.texts.dtype.kind == "M"
