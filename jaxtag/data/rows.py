"""The arrays that data consist of, apart from what can be done with them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxtag.data.kinds import Kinds
from jaxtag.data.origin import Origin, Problem
from jaxtag.data.remarks import Remarks
from jaxtag.data.symbols import decode


class Rows:
    """A row for each history, with what is known of its animals and where it came from."""

    codes: np.ndarray  # uint8 [rows, columns], indices into symbols
    symbols: tuple[str, ...]  # symbols[0] == "0"
    freq: np.ndarray  # float64 [rows]
    covariates: pd.DataFrame  # float64 columns, and factors whose levels are text
    initial_age: np.ndarray  # float64 [rows]
    begin_time: float
    intervals: np.ndarray | None
    layout: str | None
    origin: Origin
    remarks: Remarks
    kinds: Kinds | None = None  # of the deaths or returns

    @property
    def source(self) -> str:
        """The name of the file, or "the data"."""
        return self.origin.source

    def refuse(self, problems: Iterable[Problem]) -> None:
        """Raise one JaxtagError for all the (rows, what is wrong, remedy) that hit any row."""
        self.origin.refuse(problems, lambda row: decode(self.codes[row : row + 1], self.symbols)[0])

    def __len__(self) -> int:
        return len(self.codes)
