"""A summary as a list of parts, which prints as text for a terminal or as HTML."""

import re
import textwrap
from dataclasses import dataclass, field
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxtag.formulas.levels import label

_WIDTH = 100
_DECIMALS = {"n2ll": 3, "aic": 3, "aicc": 3, "qaic": 3, "qaicc": 3, "delta": 3, "weight": 3, "r_hat": 3, "ess": 0}
_DECIMALS |= {"score": 2, "signed": 2, "c_hat": 3, "statistic": 3, "p_value": 3}
_MEASURES = ("estimate", "se", "lcl", "ucl")


def formatted(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows of a table as text. What is missing is blank."""
    columns = [[str(name), *(_cell(str(name), value) for value in each.tolist())] for name, each in table.items()]
    if starred := table.attrs.get("starred"):
        cells = columns[list(table.columns).index("se")]
        cells[:] = [cell + ("*" if row in starred else " ") for row, cell in enumerate(cells, -1)]
    return [list(row) for row in zip(*columns, strict=True)]


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO" if column == "converged" else "no"
    if not isinstance(value, float):
        return label(value)
    if column == "p_value" and value < 0.0005:
        return "<0.001"
    if column in _DECIMALS:
        return f"{value:.{_DECIMALS[column]}f}"
    if column in _MEASURES:
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"
    return f"{value:.8g}" if value.is_integer() or abs(value) >= 1000 else f"{value:.5g}"


def _is_numeric(table: pd.DataFrame) -> list[bool]:
    right = table.attrs.get("right", False)
    return [right or (pd.api.types.is_numeric_dtype(dtype) and dtype.kind != "b") for dtype in table.dtypes]


def table_text(table: pd.DataFrame) -> str:
    rows = formatted(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if numeric else str.ljust for numeric in _is_numeric(table)]
    lines = ("  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def table_html(table: pd.DataFrame) -> str:
    sides = ["right" if numeric else "left" for numeric in _is_numeric(table)]
    lines = []
    for index, row in enumerate(formatted(table)):
        tag = "td" if index else "th"
        cells = (
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for side, cell in zip(sides, row, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table><thead>{''.join(lines[:1])}</thead><tbody>{''.join(lines[1:])}</tbody></table>"


@dataclass
class Page:
    """Headings, sentences, warnings and tables. All text is escaped on its way into HTML."""

    parts: list[tuple[str, Any]] = field(default_factory=list)

    def heading(self, text: str) -> Self:
        return self._add("heading", text)

    def line(self, text: str) -> Self:
        return self._add("line", text)

    def warnings(self, texts: list[str]) -> Self:
        self.parts += [("warning", text) for text in texts]
        return self

    def table(self, table: pd.DataFrame, most: int | None = None, rest: str = "", *, right: bool = False) -> Self:
        """At most so many rows; `rest` says where the others are. `right` aligns numbers that are already text.

        The standard error gets a star in the rows that `table.attrs["starred"]` numbers.
        """
        shown = table.iloc[:most]
        shown.attrs = {"right": right, "starred": table.attrs.get("starred")}
        self._add("table", shown)
        if most is not None and len(table) > most:
            self.line(f"  ... and {len(table) - most:,} more rows{rest}")
        return self

    def _add(self, kind: str, content: Any) -> Self:
        self.parts.append((kind, content))
        return self

    def text(self) -> str:
        render = {
            "heading": lambda text: f"\n{text}",
            "line": _wrapped,
            "warning": lambda text: "\n" + _wrapped(f"Warning: {text}", "  "),
            "table": table_text,
        }
        return "\n".join(render[kind](content) for kind, content in self.parts).strip("\n")

    def html(self) -> str:
        render = {
            "heading": lambda text: f"<h3>{escape(text)}</h3>",
            "line": lambda text: f"<p>{escape(text)}</p>",
            "warning": lambda text: f'<p class="warning"><strong>Warning:</strong> {escape(text)}</p>',
            "table": table_html,
        }
        return "\n".join(["<div>", *(render[kind](content) for kind, content in self.parts), "</div>"])


def _wrapped(text: str, indent: str = "") -> str:
    """A formula in quotes stays on one line, so that it can be copied."""
    glued = re.sub(r'(?<==)"[^"\n]{1,80}"', lambda formula: formula[0].replace(" ", "\0"), text)
    return textwrap.fill(glued, _WIDTH, subsequent_indent=indent, break_on_hyphens=False).replace("\0", " ")


class Text(str):
    """A page as a string, which shows as the page at a prompt or in a notebook."""

    _html: str

    def __new__(cls, page: "Page | str") -> "Text":
        text = super().__new__(cls, page if isinstance(page, str) else page.text())
        text._html = f"<pre>{escape(page)}</pre>" if isinstance(page, str) else page.html()
        return text

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
