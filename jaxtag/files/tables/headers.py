"""Telling from its headers what a table holds."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtag.data.covariates import ANIMAL_NAMES
from jaxtag.data.labels import distinct, key, label

_RELEASE = "(?:released?|rel|band(?:ing|ed)?|ring(?:ing|ed)?|tag(?:ging|ged)?|mark(?:ing|ed)?|b)"
_RECOVERY = "(?:recovery|recovered|recov|return(?:ed)?|harvest(?:ed)?|report(?:ed)?|finding|shot|r)"
_MET_AGAIN = "(?:recaptured?|recap|rec|encounter(?:ed)?|enc)"


def _times_of(event: str) -> list[str]:
    """Headers such as release_date, then such as year_of_release."""
    return [f"{event}{time}|{time}(?:of)?{event}" for time in ("date", "(?:year|yr)", "season")]


# For each role, the headers that have it: the likelier spellings first.
_ROLES = {
    "ch": ["ch", "(?:capture|encounter|enc|cap)?hist(?:ory|ories)?|eh"],
    "freq": ["freq", "frequency|frequencies"],
    "released": [
        "released",
        "releases|(?:n|no|num|number|total)(?:released|banded|ringed|tagged|marked)|banded|ringed",
    ],
    "animal": ["animal(?:id)?", "individual(?:id)?", ANIMAL_NAMES.pattern.rsplit("|id|", 1)[0], "id|idno|idnumber"],
    "nest": ["nest(?:id|no|nr|num|number|code|name)?"],
    "date": ["date", "(?:encounter|event|capture|obs|observation|sighting)date|datetime|timestamp"],
    "year": [
        "year",
        "yr|(?:capture|encounter)year",
        "(?:release|banding|ringing|tagging|tag)year|yearreleased",
        "occasion",
    ],
    "month": ["month"],
    "day": ["day"],
    "event": ["event", "eventtype|encounter|encountertype|recordtype", "fate|status|type"],
    "state": ["marks?|markstates?|tagstates?|markstatus|tagstatus|tags", "stratum"],
    "session": ["session|primary(?:session|period|occasion)?"],
    "visit": ["secondary(?:session|period|occasion)?", "visit|occasion|occ|(?:trap)?night|trapday|pass", "day"],
    "first_found": ["firstfound", "(?:date|day)(?:first)?found|found(?:date|day)?|firstfound(?:date|day)|firstvisit"],
    "last_present": ["lastpresent", "(?:date|day)?last(?:seen|known)?(?:present|active|alive)(?:date|day)?"],
    "last_checked": ["lastchecked", "(?:date|day)?last(?:check|checked|visit|visited)(?:date|day)?"],
    "entry": [
        "(?:date|day|week|time)?(?:entry|enter|entered)(?:date|day|week|time)?|datein|dateofentry",
        "(?:date)?(?:start|begin|deploy|deployed|deployment|collared)(?:date|day|week)?|collardate|collaron",
        "(?:capture|release|tag|tagging|marking)date|date(?:of)?(?:capture|captured|release|released|tagged|marked)",
    ],
    "exit": [
        "(?:date|day|week|time)?(?:exit|exited)(?:date|day|week|time)?|dateout|dateofexit",
        "(?:date)?(?:end|stop)(?:date|day|week)?|(?:fate|last|final|censor)date|date(?:of)?fate|collaroff",
    ],
    "release": [*_times_of(_RELEASE), "released|banded|ringed|tagged|marked|cohort", *_times_of("captured?")],
    "recovery": [*_times_of(_RECOVERY), "huntingseason", "recovered|returned|recovery", *_times_of(_MET_AGAIN)],
    "fate": [
        "(?:nest|final)?fate",
        "outcome|status|event",
        "dead|died|death|mortality|failed|failure",
        "(?:is)?(?:dead|alive)|survived|censored|active|success|successful",
    ],
}
NEST_ROLES = ("first_found", "last_present", "last_checked")
TELEMETRY_ROLES = ("entry", "exit", "fate")
ROLES = (*_ROLES, "occasions")
TOTAL = re.compile(r"(?:totals?|sum)(?:recover\w+)?")
SUMMARY = re.compile(r"^(?:total|sum|count|mean|average|rowlabels|n$|number$)")  # heads a table of sums
_NUMBERED = re.compile(r"(\D{0,30}?)[ ._-]?(\d{1,4})(?:[.,]0+|(?<=\d{4})[-–/._](?:\d\d|\d{4}))?")
_YEAR_WORD = "|[xyt]|yr|year|occ|occasion"
OCCASION_WORD = re.compile(
    r"|[xytsvocdp]|yr|year|occ|occasion|ch|time|visit|session|survey|sample|period|season|day|night|week|month"
    r"|cap|capture|enc|encounter|det|seen|h|dates"
)
_NUMBER = "(?:no|nr|num|number|id|code)?"
_OF_FIELDWORK = "(?:trap|trapping|sampling|survey|field|capture)?"
TRIP = re.compile(rf"{_OF_FIELDWORK}(?:session|primary|period|trip|bout|campaign|season){_NUMBER}")
ROUND = re.compile(rf"{_OF_FIELDWORK}(?:survey|visit|occasion|occ|round|night|week|check|sample|secondary){_NUMBER}")
ANY_DATE = re.compile("^date|date$")
# These name the date of a record only if nothing else tells the time.
_OTHER_DATE = re.compile(
    r"(?:survey|trap|trapping|sample|sampling|visit|check|fix|location)date|date(?:of)?(?:check|visit)(?:ed)?"
)
OF_RELEASE = re.compile("^(?:release|banding|ringing|tagging|marking)|at(?:release|banding|ringing|tagging|marking)$")
OF_RECOVERY = re.compile("recover|return|recap|harvest|encounter|finding")
_HEADED = re.compile(r"(?:H|S|RC|\$?COV):(?![\\/])", re.IGNORECASE)
DATE = re.compile(r"X?\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ T]00:00:00)?")


def candidates(names: Sequence[str], role: str, chosen: Mapping[str, Any]) -> list[str]:
    """The headers that suit a role best. The user's `columns` option decides where it speaks."""
    return next(iter(ranked(names, role, chosen)), [])


def ranked(names: Sequence[str], role: str, chosen: Mapping[str, Any]) -> list[list[str]]:
    """All the headers that suit a role, in ranks from the likeliest down."""
    if role == "fate" and role not in chosen and chosen.get("event"):
        return ranked(names, "event", chosen)
    if role in chosen:
        wanted = chosen[role]
        alike = [name for name in names if wanted is not None and name and key(name) == key(wanted)]
        return [[name for name in names if name == wanted] or alike]
    taken = {key(name) for name in chosen.values() if isinstance(name, str)}
    free = [(name, word) for name, word in zip(names, map(key, names), strict=True) if word not in taken]
    ranks = [[name for name, word in free if pattern.fullmatch(word)] for pattern in map(re.compile, _ROLES[role])]
    if role == "date" and not any(candidates(names, other, chosen) for other in ("year", "session", "visit")):
        ranks.append([name for name, word in free if _OTHER_DATE.fullmatch(word)])
    return [rank for rank in ranks if rank]


def dates_of_checks(names: Sequence[str], chosen: Mapping[str, Any]) -> list[str]:
    """The headers that may date a log, in which the number of a visit or its year would not do."""
    return candidates(names, "date", chosen) or [name for name in names if _OTHER_DATE.fullmatch(key(name))]


def series(names: Sequence[str]) -> dict[str, dict[str, int]]:
    """Headers such as y2001, y2002, ... by their common start, each with its number. Dates are numbered in turn."""
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for name in names:
        if DATE.fullmatch(name):
            found["(dates)"][name] = len(found["(dates)"]) + 1
        elif match := _NUMBERED.fullmatch(name):
            found[key(match[1])][name] = int(match[2])
    return dict(found)


def years(column: Any) -> np.ndarray:
    """Cells such as 1960, 1960-61 or X1960 as numbers, with NaN for any other."""
    index, labels = distinct(column)
    matches = map(_NUMBERED.fullmatch, labels)
    numbers = [float(each[2]) if each and re.fullmatch(_YEAR_WORD, key(each[1])) else np.nan for each in matches]
    return np.array(numbers)[index]


def is_reserved(name: str) -> bool:
    """Whether a covariate of this name would be taken for part of a recovery matrix."""
    has_role = any(candidates([name], role, {}) for role in ("ch", "released", "year"))
    return has_role or bool(series([name]) or TOTAL.fullmatch(key(name)))


def _are_labels(names: list[str], run: dict[str, int]) -> bool:
    """Whether bare numbers are years or count the occasions, and so are not a row of data."""
    numbers = sorted(run[name] for name in names)
    if numbers[0] >= 1800 and numbers[-1] < 2500:
        return len(set(numbers)) > 1
    return len(numbers) > 2 and numbers[0] > 0 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def form_of(cells: Sequence[Any], chosen: Mapping[str, Any], surely_headers: bool = False) -> str | None:
    """The form of table that a row of headers suggests, or None if it is no such row. The cells may overrule it."""
    names = [label(cell) for cell in cells[:5000]]

    def has(role: str) -> bool:
        return bool(candidates(names, role, chosen))

    labelled = [name for name in names if _HEADED.match(name)]
    if any(name[0] in "Hh" for name in labelled) and 2 * len(labelled) > sum(map(bool, names)):
        return "headed"
    if chosen.get("occasions") is not None:
        wanted = {key(name) for name in chosen["occasions"]}
        return ("matrix" if has("released") else "occasions") if wanted & set(map(key, names)) else None
    if has("ch"):
        return "histories"
    if all(map(has, NEST_ROLES)):
        return "nests"
    runs = series(names)
    if runs and has("released"):
        return "matrix"
    records = has("animal") and (has("date") or has("year") or has("session"))
    long = [run for start, run in runs.items() if len(run) > 1 and (start, len(run)) != ("tag", 2)]
    if long and (
        surely_headers or "" not in runs or _are_labels([name for name in names if name in runs[""]], runs[""])
    ):
        return "records" if records and (has("event") or has("state") or max(map(len, long)) < 3) else "occasions"
    records = records or (has("animal") and has_visits_alone(has))
    if all(map(has, TELEMETRY_ROLES)):
        return "telemetry"
    if records:
        return "records"
    if has("nest") and has("fate") and (has("day") or dates_of_checks(names, chosen)):
        return "nest log"
    times = {name for role in ("release", "recovery", "date", "year") for name in candidates(names, role, chosen)}
    return "returns" if len(times) > 1 and (has("release") or has("recovery")) else None


def has_visits_alone(has: Callable[[str], Any]) -> bool:
    """Whether a numbered visit is all that the headers say of time, given which roles they fill."""
    return bool(has("visit")) and not any(map(has, ("date", "year", "month", "session")))


def near_miss(names: Sequence[str], chosen: Mapping[str, Any]) -> str:
    """A sentence on the one column that a table lacks to be of a known form, if that is all."""
    forms = {"nests": (*NEST_ROLES, "fate"), "a telemetry table": TELEMETRY_ROLES, "field records": ("animal", "date")}
    for form, roles in forms.items():
        if len(lacking := [role for role in roles if not candidates(names, role, chosen)]) == 1:
            return f'To be {form} it lacks only \'{lacking[0]}\'; name it with columns={{"{lacking[0]}": "MyColumn"}}. '
    return ""
