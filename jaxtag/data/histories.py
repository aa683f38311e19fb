"""Encounter histories: the one type of data that every model takes."""

import copy
import os
from collections.abc import Mapping, Sequence, Sized
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxtag import ports
from jaxtag.data import contents, subsets
from jaxtag.data.ages import initial_ages, with_initial_ages
from jaxtag.data.covariates import check_names, convert, is_initial_age
from jaxtag.data.encounters import LAYOUTS, Encounters, evidence_of_pairs, faults_in_any_layout, split
from jaxtag.data.integers import as_integers
from jaxtag.data.kinds import Kinds
from jaxtag.data.labels import label
from jaxtag.data.numbers import NumberReader
from jaxtag.data.origin import Origin, Refusals
from jaxtag.data.remarks import Remarks
from jaxtag.data.rows import Rows
from jaxtag.data.summary import Summary, describe
from jaxtag.data.symbols import Coded, decode, encode_columns, encode_strings, without_unused


class Histories(Rows):
    """Encounter histories with their frequencies and covariates. Treat them as read-only.

    `ch` holds a string for each history, or is a 2-D array with a column for each occasion. `freq` is 1 by default; a
    negative frequency is an animal removed at its last capture, and a row with frequency 0 is left out. `covariates`
    is a DataFrame or a mapping of columns. The other arguments are those of `read`.
    """

    def __init__(
        self,
        ch: Any,
        freq: Any = None,
        covariates: Any = None,
        *,
        begin_time: float | None = None,
        intervals: Any = None,
        initial_age: Any = None,
        layout: str | None = None,
    ) -> None:
        origin = Origin()
        codes, symbols = _encode(ch, origin)
        rows, reader = len(codes), NumberReader(origin)
        freq = np.ones(rows) if freq is None else reader.require(_column(freq, rows, "freq", origin), "the frequency")
        if not (covariates is None or isinstance(covariates, Mapping | pd.DataFrame)):
            raise origin.error("covariates must be a DataFrame, or a mapping from names to columns.")
        pairs = [] if covariates is None else list(covariates.items())
        columns = {label(name): _column(values, rows, f"'{name}'", origin) for name, values in pairs}
        if len(columns) < len(pairs):
            raise origin.error("two covariates have the same name. Rename one.")
        frame = convert(columns, reader, rows)
        check_and_set(self, codes, symbols, freq, frame, origin, begin_time, intervals, initial_age, layout)

    @cached_property
    def ch(self) -> np.ndarray:
        """The histories as strings."""
        return decode(self.codes, self.symbols)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader skipped or assumed."""
        return self.remarks.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reader's assumptions that could change an estimate. Every result of these data repeats them."""
        return self.remarks.warnings

    @property
    def sessions(self) -> np.ndarray:
        """The session of each occasion, counted from 0. An interval of 0 joins two occasions in one session."""
        return self.encounters(self.likely_layout).session

    def encounters(self, layout: str) -> Encounters:
        """The histories read as "LLLL" or "LDLD". Refuses what they cannot mean in that layout."""
        layout = check_layout(layout, self.origin)
        if layout not in self._readings:
            self._readings[layout] = split(self, layout, self._evidence_of_pairs if self.layout is None else "none")
        return self._readings[layout]

    @property
    def likely_layout(self) -> str:
        """The layout if it is known, or else the reading that suits the histories best."""
        columns = self.codes.shape[1]
        if self.layout is None and self.intervals is not None and columns > 2 and 2 * len(self.intervals) == columns:
            return "LDLD"
        return self.layout or ("LLLL" if self._evidence_of_pairs == "none" else "LDLD")

    @cached_property
    def _readings(self) -> dict[str, Encounters]:
        return {}

    @cached_property
    def _evidence_of_pairs(self) -> str:
        if self.intervals is not None and not self.intervals.all() and len(self.intervals) == self.codes.shape[1] - 1:
            return "none"
        return evidence_of_pairs(self.codes, self.symbols, self.freq)

    def to_frame(self) -> pd.DataFrame:
        """A table with `ch`, `freq`, the covariates, and `initial_age` unless that is 0 throughout."""
        return pd.concat(
            [pd.DataFrame({"ch": self.ch, "freq": self.freq}), with_initial_ages(self.covariates, self.initial_age)],
            axis=1,
        )

    def to_array(self, strata: Sequence[str] | None = None) -> np.ndarray:
        """The histories as the integers [rows, columns] that the functions of `jaxtag.likelihoods` take.

        A digit is itself and "." is -1. Marks are numbered in the order "+", "-", or "++", "+-", "-+", "--". Strata
        are numbered from 1 in the order of `strata`, which by default is that of the alphabet. For nests the array has
        their visits. A death of any kind or stratum is 1.
        """
        return as_integers(self.codes, self.symbols, strata, self.likely_layout == "LDLD", self.origin)

    def subset(self, keep: Any) -> Self:
        """The rows that meet a condition, such as "sex == 'F' and mass > 20", or for which `keep` is true.

        A condition can name the columns of `to_frame`. The occasions stay as they are.
        """
        kept = subsets.subset(self, self.to_frame(), keep)
        # A few animals may not show what all of them did.
        kept.layout = self.layout or ("LDLD" if self._evidence_of_pairs == "sure" else None)
        return kept

    def recaptures_only(self) -> "Histories":
        """The live captures of live-dead histories, for a family such as CJS."""
        return subsets.recaptures_of(self, self.encounters("LDLD"))

    def recoveries_only(self) -> "Histories":
        """The first releases and dead recoveries of live-dead histories, for a family such as Seber."""
        return subsets.recoveries_of(self, self.encounters("LDLD"))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a .inp, .csv, .tsv, .txt or .xlsx file that `read` turns into equal data."""
        ports.write_data(self, path)

    def summary(self) -> Summary:
        """What was read: occasions, groups, releases and the m-array."""
        return describe(self, self.encounters(self.likely_layout))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the animals' histories, whatever the order of the rows, their merging or their covariates."""
        return contents.digest(contents.history_hashes(self.codes, self.symbols), self.freq)

    def _content(self) -> tuple[Any, ...]:
        frame = _without_unused_levels(self.covariates[self.freq != 0])
        names = sorted(name for name in frame.columns if not is_initial_age(name))
        factors = {name: list(frame[name].cat.categories) for name in names if frame[name].dtype == "category"}
        hashes = contents.history_hashes(self.codes, self.symbols)[self.freq != 0]
        columns = [frame[name].cat.codes if name in factors else frame[name] for name in names]
        for column in [self.initial_age[self.freq != 0], *columns]:
            hashes = contents.with_numbers(hashes, np.asarray(column, dtype=float))
        intervals = None if self.intervals is None or (self.intervals == 1).all() else self.intervals.tolist()
        animals = contents.digest(hashes, self.freq[self.freq != 0])
        return names, factors, self.begin_time, intervals, self.likely_layout, animals, self.kinds

    def __eq__(self, other: object) -> bool:
        """Equal data have the same animals, in rows of any order or merging, and the same times, levels and layout."""
        return self._content() == other._content() if isinstance(other, Histories) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        names = ", ".join(self.covariates.columns) or "none"
        return (
            f"<{type(self).__name__} from {self.source}: {np.abs(self.freq).sum():,.10g} animals in {len(self):,} rows "
            f"of {self.codes.shape[1]} columns; covariates: {names}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("ch", "_readings")}


def checked(*arguments: Any, kind: type[Histories] = Histories, **options: Any) -> Histories:
    """The readers' constructor, which takes the arguments of `check_and_set`."""
    data = kind.__new__(kind)
    check_and_set(data, *arguments, **options)
    return data


def unchecked(
    codes: np.ndarray,
    symbols: Sequence[str],
    freq: np.ndarray,
    covariates: pd.DataFrame | None = None,
    *,
    begin_time: float = 1.0,
    intervals: np.ndarray | None = None,
    initial_age: np.ndarray | None = None,
    layout: str | None = None,
    source: str = "the data",
    kind: type[Histories] = Histories,
    kinds: Kinds | None = None,
) -> Histories:
    """Wrap arrays that already have the form of the attributes, with no check and no copy."""
    data = kind.__new__(kind)
    data.codes, data.symbols, data.freq = codes, tuple(symbols), freq
    data.covariates = pd.DataFrame(index=pd.RangeIndex(len(codes))) if covariates is None else covariates
    data.initial_age = np.zeros(len(codes)) if initial_age is None else initial_age
    data.begin_time, data.intervals, data.layout = float(begin_time), intervals, layout
    data.origin, data.remarks = Origin(source), Remarks()
    data.kinds = kinds
    return data


def like(
    study: Histories,
    codes: np.ndarray,
    symbols: tuple[str, ...],
    freq: np.ndarray,
    rows: np.ndarray,
    source: str,
    kind: type[Histories] | None = None,
    layout: str | None = None,
) -> Histories:
    """Other histories in the same study, whose animals have the covariates of the given rows."""
    return unchecked(
        codes,
        symbols,
        freq,
        study.covariates.take(rows).reset_index(drop=True),
        begin_time=study.begin_time,
        intervals=study.intervals,
        initial_age=study.initial_age[rows],
        layout=layout or study.layout,
        source=source,
        kind=kind or type(study),
        kinds=study.kinds,
    )


def with_kinds(data: Histories, kinds: Kinds, coded: Coded | None = None) -> Histories:
    """The same animals, as live-dead pairs whose deaths are of these kinds. `coded` replaces their histories."""
    other = copy.copy(data)
    vars(other).pop("fingerprint", None)
    other.codes, other.symbols = coded or (data.codes, data.symbols)
    other.kinds = kinds
    other.layout = data.layout or "LDLD"
    other.encounters("LDLD")
    return other


def check_and_set(
    data: Histories,
    codes: np.ndarray,
    symbols: tuple[str, ...],
    freq: np.ndarray,
    covariates: pd.DataFrame,
    origin: Origin,
    begin_time: Any = None,
    intervals: Any = None,
    initial_age: Any = None,
    layout: str | None = None,
) -> None:
    """Check coded histories, and make them the content of `data`, which is being constructed."""
    origin.check_size(len(codes), (codes.shape[1] + 1) // 2 if codes.shape[1] % 2 == 0 else codes.shape[1])
    if codes.shape[1] < 2:
        raise origin.error("a history needs at least two occasions, but these have one. Are these the histories?")
    if not freq.all():
        rows = np.flatnonzero(freq)
        if not rows.size:
            raise origin.error("every frequency is 0, so there is no animal.")
        if np.ndim(initial_age) == 1 and len(initial_age) == len(freq):
            initial_age = np.asarray(initial_age)[rows]
        codes, freq, origin = codes[rows], freq[rows], origin.take(rows)
        covariates = covariates.iloc[rows].reset_index(drop=True)
        codes, symbols = without_unused(codes, symbols)
    data.codes, data.symbols, data.freq = codes, symbols, freq
    data.origin, data.remarks = origin, Remarks()
    data.begin_time, data.intervals = _begin_time(begin_time, origin), _intervals(intervals, origin)
    data.layout = None if layout is None else check_layout(layout, origin)

    refusals = Refusals()
    aged = refusals.attempt(initial_ages, _without_unused_levels(covariates), initial_age, origin)
    if aged is not None:
        data.initial_age, data.covariates = aged
        refusals.attempt(check_names, list(data.covariates.columns), origin)
    refusals.attempt(data.refuse, faults_in_any_layout(codes, symbols))
    refusals.finish()
    if data.layout is not None:
        data.encounters(data.layout)


def check_layout(layout: object, origin: Origin) -> str:
    """The layout in capitals."""
    if str(layout).upper() not in LAYOUTS:
        raise origin.error(f'layout must be "LLLL" (live captures) or "LDLD" (live-dead pairs), not {layout!r}.')
    return str(layout).upper()


def _encode(ch: Any, origin: Origin) -> Coded:
    if isinstance(ch, str | bytes | Mapping) or not np.iterable(ch):
        raise origin.error("ch must be a list of histories or a 2-D array. To read a file, use read().")
    if isinstance(ch, Sized):
        origin.check_size(len(ch))
    array = np.asarray(ch) if hasattr(ch, "__array__") else np.array(list(ch), dtype=object)
    if not array.size:
        raise origin.error("there are no histories.")
    if array.ndim == 2 and array.shape[1] > 1:
        origin.check_size(occasions=(array.shape[1] + 1) // 2)
        return encode_columns(list(array.T), origin)
    if array.ndim > 2 or isinstance(array.flat[0], list | tuple | np.ndarray):
        raise origin.error("ch must have a row for each history, and the same number of occasions in every row.")
    return encode_strings(array.ravel(), origin)


def _column(values: Any, rows: int, name: str, origin: Origin) -> Any:
    if np.isscalar(values):
        values = [values] * rows
    try:
        column = pd.Series(np.asarray(values) if hasattr(values, "__dlpack__") else values)
    except (TypeError, ValueError):
        raise origin.error(f"{name} must hold one value for each of the {rows} histories.") from None
    if len(column) != rows:
        raise origin.error(f"{name} has {len(column)} values for {rows} histories. Give one for each.")
    return column.reset_index(drop=True)


def _begin_time(value: Any, origin: Origin) -> float:
    try:
        number = 1.0 if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not np.isfinite(number):
        raise origin.error(f"begin_time must be a number such as 2002, not {value!r}.")
    return number


def _intervals(values: Any, origin: Origin) -> np.ndarray | None:
    if values is None:
        return None
    try:
        lengths = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        lengths = np.array(np.nan)
    if lengths.ndim != 1 or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise origin.error(
            "intervals must be a list of lengths, one for each interval, such as [1, 0.5, 2]. A length is above 0, "
            "or is 0 between two occasions of one session of a robust design."
        )
    return lengths


def _without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if frame[name].dtype == "category":
            frame[name] = frame[name].cat.remove_unused_categories()
    return frame
