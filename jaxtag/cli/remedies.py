"""The library's messages suggest Python arguments. Here they become the flags that do the same."""

import ast
import re
import warnings
from typing import Any

from jaxtag.cli.words import quoted

# These are also ordinary words, so they count as arguments only before = or in backticks.
_WORDS = (
    "groups|covariates|intervals|layout|columns|sheet|encoding|decimal|season|periods|events|fixed|same|links|"
    "occasions|emigration|fishery|permanent|strata|unobservable|starts|criterion|draws|warmup|chains|seed|centred|"
    "step|counts|days|released|kind|kinds|stratum"
)
_NAMES = "begin_time|initial_age|day_first|c_hat|max_iterations|n_occasions|target_accept|by_visit|released_alive"
_RENAMED = {"fixed": "fix", "links": "link"}
_SWITCHES = {
    ("day_first", True): "--day-first",
    ("day_first", False): "--month-first",
    ("centred", True): "--centred",
    ("counts", True): "--counts",
    ("counts", False): "--no-counts",
}
# The user's own text, in quotes or in a listed row, is matched only to be left alone.
_OWN = r"(?<!\w)'[^'\n]*'(?!\w)|^  (?:line|row|period) \d.*"
_ARGUMENT = re.compile(
    rf"{_OWN}|(?<![\w\"/\\.-])(?:({_WORDS}|{_NAMES})=(?!=)|`({_WORDS}|{_NAMES})`|({_NAMES})(?![\w\"]|\.\w))",
    re.MULTILINE,
)
_NUMBER, _END = re.compile(r"\d+(\.\d+)?"), re.compile(r"[\]})\"']|\w\b")
_BESIDE = re.compile(r" \(--[^()]*\)")
_PHRASES = {
    r'\b(Try|with) (\w+)="([^"]*)"': r'\1 "\2~\3"',
    r'"(\w+)": \{"([^"]*)": (\d+)\} added to fixed': r'--fix "\1=\3 if \2"',
    r'(term: )\{"(\w+)": \{"([^"]*)": \.\.\.\}\}': r'\1--prior "\2:\3=..."',
    r"(by term, as in )\{'([^']*)': ([\d.]+)\}": r'\1--value "PARAMETER:\2=\3"',
    r"Give releases (a column '\w+'), or write releases=\{.*\}": r"Give --releases a table with time, released and \1",
    r"\bsample\(\)": "jaxtag sample",
    r"\bRaise n\b": "Raise --n",
}
_NOTHING = object()


def for_the_shell(message: str) -> str:
    """A message with `--groups sex=M,F` in place of `groups={"sex": ["M", "F"]}`, and so on."""
    parts, done = [], 0
    while match := _ARGUMENT.search(message, done):
        if not match.lastindex:
            parts.append(message[done : match.end()])
            done = match.end()
            continue
        value, end = _literal(message, match.end()) if match[1] else (_NOTHING, match.end())
        parts += [message[done : match.start()], _flags(match[match.lastindex], value)]
        # The message may give the flag already.
        beside = _BESIDE.match(message, end)
        done = beside.end() if beside else end
    message = "".join([*parts, message[done:]])
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return message


def _literal(text: str, start: int) -> tuple[Any, int]:
    """The Python value that starts at a position, and where it ends."""
    if number := _NUMBER.match(text, start):
        return number[0], number.end()
    for end in _END.finditer(text, start, start + 20_000):
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.literal_eval(text[start : end.end()]), end.end()
        except (SyntaxError, ValueError, TypeError):
            continue
    return _NOTHING, start


def _flags(name: str, value: Any) -> str:
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    if value is _NOTHING:
        return flag
    if isinstance(value, bool) and (name, value) in _SWITCHES:
        return _SWITCHES[name, value]
    each = [{key: value[key]} for key in value] if isinstance(value, dict) and name != "initial_age" else [value]
    return " ".join(f"{flag} {quoted(_word(part))}" for part in each)


def _word(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{key}{':' if isinstance(each, dict) else '='}{_word(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_word, value))
    return "" if value is None else "..." if value is ... else str(value)
