"""Program MARK's .inp files."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxtag import limits
from jaxtag.data.covariates import group_table
from jaxtag.data.histories import Histories, checked
from jaxtag.data.labels import DASHES
from jaxtag.data.numbers import NumberReader
from jaxtag.data.origin import Origin, Refusals, shorten
from jaxtag.data.symbols import encode_strings, without_unused
from jaxtag.files.columns import with_usable_names
from jaxtag.files.mark.fates import read_known_fates, read_nest_records
from jaxtag.files.mark.groups import check_order, factors_in_labels, in_stored_order, numbered_levels
from jaxtag.files.mark.matrices import read_matrices
from jaxtag.files.mark.records import Records
from jaxtag.files.mark.statements import Declared, without_comments, without_statements
from jaxtag.files.options import Options


def read_inp(text: str, source: str, options: Options) -> Histories:
    """Read histories, recovery matrices, known fates or nests from the text of a .inp file."""
    origin = Origin(source, unit="line")
    of_tables = ("columns", "sheet", "season", "periods", "day_first", "events", "step", "counts", "released")
    options.forbid(origin, "a .inp file", *of_tables)
    text = without_comments(text, origin, options)
    text, declared = without_statements(text, origin, options)
    if not text.isascii():
        text = re.sub(r"[^\S\n]|\u200b", " ", text.replace("—", "--").translate(DASHES))
    records = Records(text.encode("utf-8", "replace"), source)
    groups, names = _groups(declared, origin, options), options.covariates
    if names is None:
        names = declared.covariates or [f"V{number + 1}" for number in range(declared.n_covariates)]
    # RMark states the intervals even if all are 1, and for some models more of them than there are.
    if options.intervals is None and not set(declared.intervals or ()) <= {"1", "1.0"}:
        options.intervals = declared.intervals
    form = re.search(rb"(recovery)\s+matrix|(known)\s+fate|(nest)\s+survival", records.content.lower())
    if form and form[1]:
        return read_matrices(records, groups, options)
    if form and form[2]:
        return read_known_fates(records, groups, options)
    if form:
        options.days = options.days or min((declared.occasions or 1) - 1, limits.MAX_OCCASIONS)
        return read_nest_records(records, groups, names, options)
    if groups is None and (declared.groups or 1) > 1:
        groups = {"group": range(1, (declared.groups or 1) + 1)}
    return _histories(records, groups, names, declared.occasions, options)


def _groups(declared: Declared, origin: Origin, options: Options) -> Any:
    """The groups as the user names them, or else as the file does."""
    labels = [declared.labels[number] for number in sorted(declared.labels)]
    if not labels:
        return options.groups
    factors = factors_in_labels(labels) if declared.has_model else {}
    if options.groups is not None:
        check_order(factors or labels, origin, options)
        return options.groups
    count = max(declared.groups or 0, *declared.labels)
    if sorted(declared.labels) != list(range(1, count + 1)):
        raise origin.error(f"the group labels must be numbered 1 to {count}. Add those that are missing.")
    if factors:
        options.notes.append(f"The labels of the groups give the factors {', '.join(factors)}.")
    return None if declared.has_model and labels == ["Group 1"] else factors | {"group": labels}


def _layout(columns: int, occasions: int | None, origin: Origin, options: Options) -> str | None:
    """The layout that the stated number of occasions implies."""
    if occasions is not None and columns not in (occasions, 2 * occasions):
        options.warn(
            origin,
            f"the file states {occasions} occasions, but its histories have {columns} entries, and all are read. "
            "Correct the one that is wrong.",
        )
    return {occasions: "LLLL", 2 * (occasions or 0): "LDLD"}.get(columns)


def _histories(records: Records, groups: Any, names: list[str], occasions: int | None, options: Options) -> Histories:
    origin = records.origin
    table = (
        pd.DataFrame(index=pd.RangeIndex(1))
        if groups is None
        else in_stored_order(group_table(groups, origin), options)
    )
    wanted = 1 + len(table) + len(names)
    usual = wanted if (records.widths == wanted).any() and wanted > 2 else int(np.bincount(records.widths).argmax())
    if wanted == 2 and (records.widths == 2).sum() == (records.widths == usual).sum():
        usual = 2
    origin.refuse(
        [
            (records.widths == 1, "a record has no frequency", "Write the history, a space, its frequency and ;"),
            (
                (records.widths < usual) & (records.widths > 1),
                f"a frequency or covariate is missing: other records have {usual - 1} numbers after the history",
                "Fill in the missing value. Every record needs a frequency for each group, and every covariate.",
            ),
            (
                (records.widths > usual) & (usual > 1),
                f"a record has more than the {usual - 1} numbers that others have after the history",
                "Look for a missing semicolon, a space inside the history, or text that belongs between /* and */.",
            ),
        ],
        records.text,
    )
    if usual != wanted:
        found = f"each history is followed by {usual - 1} numbers ({origin.place(0)}: {shorten(records.text(0))})"
        remedies = {
            "groups": 'Name the frequency columns with groups={"sex": ["Male", "Female"]} (--groups sex=Male,Female).',
            "covariates": 'Name the columns after the frequencies with covariates=["mass"] (--covariates mass).',
        }
        said = "and it is ambiguous which are the frequencies of groups and which are covariates."
        if groups is not None or names:
            said = (
                f"but the options account for {wanted - 1} ({len(table)} as frequencies, {len(names)} as covariates). "
                f"List {abs(usual - wanted)} {'more' if usual > wanted else 'fewer'}."
            )
        advice = [text for name, text in remedies.items() if getattr(options, name) is None and usual > wanted]
        if table.shape[1] > 1:
            advice.append("Two factors each need a label for every column, as in sex M, M, F, F with site A, B, A, B.")
        raise origin.error(" ".join([f"{found},", said, *advice]))
    if len({*names, *table.columns}) < len(names) + table.shape[1]:
        raise origin.error("groups and covariates use one name twice. Give each column its own.")

    histories, *columns = records.columns()
    reader, refusals = NumberReader(origin, options.decimal), Refusals()
    coded = refusals.attempt(encode_strings, histories, origin)
    what = ["the frequency"] * len(table) + [f"the covariate '{name}'" for name in names]
    numbers = [refusals.attempt(reader.require, column, each) for column, each in zip(columns, what, strict=True)]
    refusals.finish()
    frequencies = np.column_stack(numbers[: len(table)])
    record, group = np.nonzero(frequencies)
    if not record.size:
        raise origin.error("every frequency is 0, so there is no animal.")
    frame = {name: column.array[group] for name, column in table.items()}
    for name, values in zip(names, numbers[len(table) :], strict=True):
        frame[name] = numbered_levels(values, name, options, origin)[record]
    codes, symbols = without_unused(coded[0][record], coded[1])
    covariates = with_usable_names(pd.DataFrame(frame, index=pd.RangeIndex(record.size)), origin, options)
    layout = _layout(codes.shape[1], occasions, origin, options)
    return checked(
        codes,
        symbols,
        frequencies[record, group],
        covariates,
        origin.take(record),
        **options.for_histories(layout=layout),
    )
