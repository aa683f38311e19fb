"""Workbooks as people keep them: several sheets, hidden ones, jottings beside the table, and other ways of saving."""

import datetime as dt
import io
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

HEADER = ["ring", "year"]
ROWS = [["K101", 2001], ["K102", 2001], ["K101", 2002], ["K103", 2002], ["K102", 2003], ["K101", 2003]]
HISTORIES = ["111", "101", "010"]


def workbook(sheets, hidden=(), epoch=None, replacing=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.active = len(sheets) - 1
    saved = io.BytesIO()
    book.save(saved)
    changed = io.BytesIO()
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            for old, new in (replacing or {}).items():
                part = part.replace(old, new)
            target.writestr(name, part)
    return changed.getvalue()


@pytest.mark.parametrize(
    "later",
    [[["K101", 2004], ["K104", 2004]], [["K201", 2004], ["K202", 2004]], [["ring", "Jahr"], ["K201", 2004]]],
    ids=["same animals", "no headers", "other headers"],
)
def test_a_sheet_that_may_continue_the_study_is_named(doubted, quietly, remedies, later):
    content = workbook({"early": [HEADER, *ROWS], "last summer": later})
    data, message = doubted(content, "a.xlsx")
    assert "'last summer'" in message
    assert data == quietly(content, "a.xlsx", **remedies(message)[0])


def test_a_sheet_of_remarks_is_only_noted(quietly):
    data = quietly(workbook({"about": [["Ringed by the club"]], "birds": [HEADER, *ROWS]}), "a.xlsx")
    assert list(data.ch) == HISTORIES and "Skipped the sheet 'about'." in data.notes


def test_a_hidden_sheet_is_read_only_when_named(quietly, refusal, remedies):
    content = workbook({"old": [HEADER, *ROWS[:4]], "birds": [HEADER, *ROWS]}, hidden=["old"])
    data = quietly(content, "a.xlsx")
    assert list(data.ch) == HISTORIES and "Skipped the hidden sheet 'old'." in data.notes
    content = workbook({"old": [HEADER, *ROWS], "about": [["Ringed by the club"]]}, hidden=["old"])
    assert list(quietly(content, "a.xlsx", **remedies(refusal(content, "a.xlsx"))[-1]).ch) == HISTORIES


@pytest.mark.parametrize("side", [[["year", "total"], [2001, 2], [2002, 2]], [[None, None], ["birds", 3]]])
def test_cells_beside_the_table_are_skipped(quietly, side):
    rows = [[*row, None, *beside] for row, beside in zip([HEADER, *ROWS], side + [[]] * 7, strict=False)]
    data = quietly(workbook({"birds": rows}), "a.xlsx")
    assert list(data.ch) == HISTORIES and "beside the table" in data.notes[0]


def test_a_column_after_an_empty_one_is_kept(quietly):
    rows = [[*HEADER, None, "sex"], *([*row, None, "F"] for row in ROWS)]
    assert "sex" in quietly(workbook({"birds": rows}), "a.xlsx").covariates


def test_plain_numbers_are_dates_from_the_workbooks_own_epoch(quietly):
    rows = [[ring, (dt.datetime(year, 6, 1) - MAC_EPOCH).days] for ring, year in ROWS]
    data = quietly(workbook({"birds": [["ring", "date"], *rows]}, epoch=MAC_EPOCH), "a.xlsx")
    assert data.begin_time == 2001 and list(data.ch) == HISTORIES


def test_an_escaped_carriage_return_is_no_part_of_a_name(quietly):
    rows = [HEADER, ["K101<CR>", 2001], *ROWS[1:]]
    assert list(quietly(workbook({"birds": rows}, replacing={b"&lt;CR&gt;": b"_x000D_"}), "a.xlsx").ch) == HISTORIES


def test_strict_open_xml(quietly):
    usual = b"http://schemas.openxmlformats.org/"
    strict = b"http://purl.oclc.org/ooxml/"
    names = {
        usual + b"spreadsheetml/2006/main": strict + b"spreadsheetml/main",
        usual + b"officeDocument/2006/relationships": strict + b"officeDocument/relationships",
    }
    assert list(quietly(workbook({"birds": [HEADER, *ROWS]}, replacing=names), "a.xlsx").ch) == HISTORIES
