"""Where each row came from, so that a refusal can point at it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxtag import limits
from jaxtag.errors import JaxtagError

# The rows that are hit (a boolean mask or indices), what is wrong with them, and the remedy.
Problem = tuple[Any, str, str]

ROWS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Origin:
    """A source's name, and the number by which the user knows each row of it."""

    source: str = "the data"
    numbers: np.ndarray | None = None  # None counts the rows from 1
    unit: str = "row"
    index: Any = None  # a DataFrame's own row labels

    def take(self, rows: np.ndarray) -> "Origin":
        """The origin of some rows, given as indices."""
        numbers = rows + 1 if self.numbers is None else self.numbers[rows]
        return replace(self, numbers=numbers, index=None if self.index is None else self.index[rows])

    def place(self, row: int) -> str:
        """Words such as 'line 12'."""
        number = row + 1 if self.numbers is None else self.numbers[row]
        return f"{self.unit} {number}" + ("" if self.index is None else f" (index {self.index[row]})")

    def error(self, message: str) -> JaxtagError:
        """An error about the source as a whole."""
        return JaxtagError(f"{self.source}: {message}")

    def refuse(self, problems: Iterable[Problem], show: Callable[[int], object]) -> None:
        """Raise one error for all the problems that hit a row. `show` gives a row's text."""
        found = []
        for where, wrong, remedy in problems:
            where = np.asarray(where)
            rows = np.flatnonzero(where) if where.dtype == bool else np.unique(where).astype(int)
            if not rows.size:
                continue
            places: dict[str, str] = {}
            # One line of a file may have given several rows.
            for row in rows[: 20 * ROWS_SHOWN].tolist():
                places.setdefault(self.place(row), shorten(show(row)))
            total = rows.size if self.numbers is None else np.unique(self.numbers[rows]).size
            lines = [f"  {place}: {text}" for place, text in list(places.items())[:ROWS_SHOWN]]
            if total > len(lines):
                lines.append(f"  and {total - len(lines):,} more")
            found.append("\n".join([f"{self.source}: {wrong.rstrip('.')}.", *lines, f"  {remedy}"]))
        if found:
            raise JaxtagError("\n".join(found))

    def check_size(self, rows: int = 0, occasions: int = 0) -> None:
        """Refuse sizes past the limits."""
        if rows > limits.MAX_ROWS:
            raise self.error(
                f"more than the limit of {limits.MAX_ROWS:,} rows. Merge equal histories and give their frequency."
            )
        if occasions > limits.MAX_OCCASIONS:
            raise self.error(
                f"{occasions:,} occasions are more than the limit of {limits.MAX_OCCASIONS:,}. "
                "Pool them into longer occasions."
            )


class Refusals:
    """Gathers the errors of independent steps, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def attempt(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """The step's result, or None when it refuses."""
        try:
            return step(*arguments, **options)
        except JaxtagError as error:
            self.messages.append(str(error))
            return None

    def finish(self) -> None:
        """Raise what was gathered."""
        if self.messages:
            more = [f"There are {len(self.messages) - 8} more such faults."] if len(self.messages) > 8 else []
            raise JaxtagError("\n".join(self.messages[:8] + more))


def shorten(value: object, width: int = 100) -> str:
    """A value as one printable line."""
    text = " ".join(str(value)[: 4 * width].split()) or "(empty)"
    text = "".join(each if each.isprintable() else "?" for each in text)
    return text if len(text) <= width else text[: width - 3] + "..."
