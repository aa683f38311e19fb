"""The comments and statements of a .inp file, which say what its records hold."""

import re
from dataclasses import dataclass, field

from jaxtag.data.origin import Origin, shorten
from jaxtag.files.mark.groups import check_order
from jaxtag.files.options import STAMP, Options

_COMMENT = re.compile(r"/\*.*?(?:\*/|\Z)|//[^\n]*", re.DOTALL)
_KEYWORDS = r"glabel|group\s+label|proc\s|time\s+intervals?\s|icovariates\s|strata\s*="
_STATEMENT = re.compile(rf"(;\s*+)((?:{_KEYWORDS})[^;]*+)(?=;)", re.IGNORECASE)
_GROUP_LABEL = re.compile(r"(?:glabel|group label) ?\(? ?(\d{1,6}) ?\)? ?=(.*)", re.IGNORECASE)
_MODEL = re.compile(r";\s*+proc\s+estimate\b", re.IGNORECASE)
# MARK's data types whose rows are not marked animals, and those for which jaxtag has a family.
_OTHER_DATA = re.compile(r"occ|mr$|markresight", re.IGNORECASE)
_KNOWN_TYPES = re.compile(
    r"live|cjs|dead|seber|recovery|brownie|bto|both|burnham|barker|known(?:fate)?|nest|closed|captures|hetclosed"
    r"|fullhet|huggins|hughet|hugfullhet|robust|rdhuggins|multistrata|mslivedead|popan|jolly|linkbarker"
    r"|prad(?:el|sen|rec|lambda)|cjsmixture|rdpd[glf](?:closed|huggins)",
    re.IGNORECASE,
)


@dataclass
class Declared:
    """What the statements of a file say about its columns."""

    labels: dict[int, str] = field(default_factory=dict)
    groups: int | None = None
    covariates: list[str] | None = None
    n_covariates: int = 0
    occasions: int | None = None
    intervals: list[str] | None = None
    has_model: bool = False  # as the files have that RMark writes for a run of MARK


def looks_like_inp(text: str) -> bool:
    """Whether text under another file name is in MARK's format."""
    head = _COMMENT.sub(" ", text[:20_000])
    record = r"(?=\S*[0+]|\d)[0-9A-Za-z.,+-]++(?:[ \t]++-?[\d.]++)++\s*+;[ \t]*+(?:\n|$)"
    start = (
        rf"\s*+(?:recovery\s+matrix|known\s+fate\s*+(?:group|;)|nest\s+survival\s*+(?:group|;)|{_KEYWORDS}|{record})"
    )
    return bool(re.match(start, head, re.IGNORECASE))


def _line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def without_comments(text: str, origin: Origin, options: Options) -> str:
    """Blank the comments, and keep every line where it is."""
    swallowed: list[int] = []

    def blank(match: re.Match[str]) -> str:
        comment = match[0]
        if comment[1] == "*" and (len(comment) < 4 or not comment.endswith("*/")):
            raise origin.error(f"the comment that opens on line {_line_of(text, match.start())} never closes. Add */.")
        if comment.startswith(STAMP, 3):
            stored = options.adopt(comment[3:-2], origin)
            if options.groups is None:
                options.groups = stored.get("groups")
            elif stored.get("groups"):
                check_order(stored["groups"], origin, options)
            options.initial_age = stored.get("initial_age") if options.initial_age is None else options.initial_age
            options.covariates = stored.get("covariates") if options.covariates is None else options.covariates
        elif "/*" in comment[2:] and re.search(r"\d\s*+;", comment[: comment.rindex("/*")]):
            swallowed.append(match.start())
        return "\n" * comment.count("\n") or " "

    stripped = _COMMENT.sub(blank, text)
    if swallowed:
        options.warn(
            origin,
            f"the comment that opens on line {_line_of(text, swallowed[0])} holds a record and another /*. "
            "If its */ was forgotten, that record has been left out.",
        )
    if "*/" in stripped:
        line = _line_of(stripped, stripped.index("*/"))
        raise origin.error(f"line {line} closes a comment that is not open. Comments cannot be nested: remove the */.")
    return stripped


def _check_data_type(name: str, origin: Origin, options: Options) -> None:
    lacking = f"the file is for MARK's data type {name}, and jaxtag has no such model"
    if _OTHER_DATA.search(name):
        raise origin.error(f"{lacking}. Its rows are not the capture histories of marked animals. Analyse it in MARK.")
    if not _KNOWN_TYPES.fullmatch(name):
        options.warn(
            origin,
            f"{lacking}. Its histories are read as ordinary ones. If the family that you fit suits them, delete "
            f"etype={name} from the file.",
        )


def without_statements(text: str, origin: Origin, options: Options) -> tuple[str, Declared]:
    """Blank the statements, and cut off the model that follows the data in a file for a run of MARK."""
    declared, text = Declared(), ";" + text
    if model := _MODEL.search(text):
        if again := re.search(r"(?i)proc\s+chmatrix", text[model.end() :]):
            line = _line_of(text, model.end() + again.start())
            raise origin.error(f"a second set of data starts on line {line}. Put each in a file of its own.")
        text, declared.has_model = text[: model.start() + 1], True
        options.notes.append("Skipped MARK's model, from 'proc estimate' on.")

    def take(match: re.Match[str]) -> str:
        statement = " ".join(match[2].split())
        words = statement.lower().split()

        def fault(message: str) -> Exception:
            return origin.error(f"line {_line_of(text, match.start(2))}, '{shorten(statement)}': {message}")

        if words[0] != "time" and re.search(r"\n[ \t]*+[\dA-Z.]{2,}+(?:[ \t]++-?[\d.]++)++\s*+\Z", match[2]):
            raise fault("this statement runs into the record after it. End it with a semicolon.")
        if words[0].startswith("g"):
            named = _GROUP_LABEL.fullmatch(statement)
            if not named or not named[2].strip(" '\"") or int(named[1]) in declared.labels:
                raise fault("label each group once, as in glabel(1)=Males;")
            declared.labels[int(named[1])] = named[2].strip(" '\"")
        elif words[0] == "time":
            declared.intervals = words[2:]
        elif words[0] == "icovariates":
            declared.covariates = statement.split()[1:]
        elif words[:2] == ["proc", "chmatrix"]:
            counts = {name: int(count) for name, count in re.findall(r"(\w+) ?= ?(\d{1,4})\b", statement.lower())}
            declared.groups, declared.occasions = counts.get("groups"), counts.get("occasions")
            declared.n_covariates = counts.get("icovar", 0)
            if named := re.search(r"(?i)\betype ?= ?(\w+)", statement):
                _check_data_type(named[1], origin, options)
        return match[1] + "\n" * match[2].count("\n")

    return _STATEMENT.sub(take, text), declared
