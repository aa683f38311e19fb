"""From the words of a command to the values that the library takes."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from jaxtag.errors import JaxtagError, suggest

FAMILIES = {
    "brownie": "Brownie",
    "seber": "Seber",
    "instantaneous-rates": "InstantaneousRates",
    "cjs": "CJS",
    "burnham": "Burnham",
    "barker": "Barker",
    "mark-loss": "MarkLoss",
    "multistate": "Multistate",
    "multievent": "Multievent",
    "popan": "POPAN",
    "pradel": "Pradel",
    "closed": "Closed",
    "huggins": "Huggins",
    "robust-design": "RobustDesign",
    "known-fate": "KnownFate",
    "nest-survival": "NestSurvival",
}
_FORMULA = re.compile(r"\s*(\w+)\s*(?:=?\s*~(.*)|\((.*)\)\s*)", re.DOTALL)
_OPENING = re.compile(r"(--[\w-]+=)?['‘’]")


def join_quoted(words: Sequence[str]) -> list[str]:
    """Undo what Windows cmd does to single quotes: it keeps them, and splits what they hold at every space."""
    joined, start = [], 0
    while start < len(words):
        word, end = words[start], start
        if opening := _OPENING.match(word):
            rest = [word[opening.end() :], *words[start + 1 :]]
            last = next((index for index, each in enumerate(rest) if each.endswith(("'", "’"))), None)
            if last is not None:
                word, end = (opening[1] or "") + " ".join(rest[: last + 1])[:-1], start + last
        joined.append(word)
        start = end + 1
    return joined


def quoted(word: str) -> str:
    """A word as it must be typed; in double quotes where possible, because every shell knows those."""
    if re.fullmatch(r"[\w@+=:,./-]+", word):
        return word
    return "'" + word.replace("'", "'\\''") + "'" if re.search(r'["$`]|!(?!=)', word) else f'"{word}"'


def family_name(word: str) -> str | None:
    """The class that a word names, however it is cased or hyphenated."""
    letters = re.sub(r"[-_ ]", "", word.lower())
    return next((name for name in FAMILIES.values() if name.lower() == letters), None)


def require_family(word: str) -> str:
    """Like `family_name`, and refuses any other word."""
    name = family_name(word)
    if name is None:
        order = f"The family comes before the file. Choose from: {', '.join(FAMILIES)}."
        raise JaxtagError(f"'{word}' is not a family. {order if os.path.exists(word) else suggest(word, FAMILIES)}")
    return name


def is_formula(word: str) -> bool:
    """Whether a word is a formula, and not the name of a file."""
    return bool(_FORMULA.fullmatch(word)) and not os.path.exists(word)


def formulas(words: Iterable[str]) -> dict[str, list[str]]:
    """Each parameter's formulas, from words such as Phi~time, Phi=~time or Phi(time)."""
    found: dict[str, list[str]] = {}
    for word in words:
        match = _FORMULA.fullmatch(word)
        if not match or not (match[2] or match[3] or "").strip():
            fix = f" To fix a value, use --fix {word}." if re.fullmatch(r"\w+=[\d.]+", word) else ""
            raise JaxtagError(
                f"'{word}' is not a formula. Write the parameter, ~ and its terms, all in one pair of quotes, as in "
                f'"Phi~sex + time".{fix}'
            )
        found.setdefault(match[1], []).append((match[2] or match[3]).strip())
    return found


def choice(flag: str, word: str, choices: Sequence[str]) -> str:
    """One of a few words, in any letter case."""
    if word.lower() not in choices:
        raise JaxtagError(f"{flag} cannot be '{word}'. {suggest(word, choices)}")
    return word.lower()


def items(text: str) -> list[str]:
    """A list that is written with commas."""
    return [each.strip() for each in text.split(",")]


def number(text: str, flag: str) -> float:
    """One finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise JaxtagError(f"{flag} needs a number such as 0.5 where it has '{text.strip()}'.")
    return value


def numbers(text: str, flag: str) -> list[float]:
    """Numbers with commas between them."""
    return [number(each, flag) for each in text.split(",")]


def pairs(words: Iterable[str] | None, flag: str, example: str) -> dict[str, str]:
    """NAME=VALUE words. One word may hold several with commas between them, and a value may hold commas itself."""
    found: dict[str, str] = {}
    for word in words or ():
        for part in re.split(r",(?=[^,=()]+=)(?![^()]*\))", word):
            name, equals, value = (each.strip() for each in part.partition("="))
            if not (name and equals):
                raise JaxtagError(f"{flag} takes NAME=VALUE, as in {example}, not '{word}'.")
            if found.setdefault(name, value) != value:
                raise JaxtagError(f"{flag} gives '{name}' twice, as '{found[name]}' and as '{value}'. Keep one.")
    return found


def groups(words: Sequence[str]) -> dict[str, list[str] | None] | list[str]:
    """Factors with their levels; or plain names, which are columns of a table or the groups of a .inp file."""
    alone = [name for word in words if "=" not in word for name in items(word)]
    listed = pairs([word for word in words if "=" in word], "--groups", "sex=Male,Female")
    return dict.fromkeys(alone) | {name: items(levels) for name, levels in listed.items()} if listed else alone


def initial_age(text: str) -> Any:
    """A number, a column's name, Young=0,Adult=1, or column:Young=0,Adult=1."""
    if "=" not in text:
        return number(text, "--initial-age") if re.fullmatch(r"[-+\d.,]+", text) else text
    named = re.fullmatch(r"([^=:]+):(.*)", text)
    given = pairs([named[2] if named else text], "--initial-age", "Young=0,Adult=1")
    ages = {level: number(age, "--initial-age") for level, age in given.items()}
    return {named[1].strip(): ages} if named else ages


def fixed(words: Iterable[str]) -> dict[str, Any]:
    """From words such as r=0, 'p=0 if time == 2010' and, for the values in a column, reporting=estimated."""
    rules: dict[str, dict[str | None, float | str]] = {}
    for word in words:
        values, *condition = re.split(r"\s+if\b", word, maxsplit=1)
        where = condition[0].strip() if condition else None
        for name, text in pairs([values], "--fix", 'r=0 or "p=0 if time == 2010"').items():
            value = text if text[:1].isalpha() else number(text, f"--fix {name}")
            if rules.setdefault(name, {}).setdefault(where, value) != value:
                raise JaxtagError(f"--fix gives {name} two values{f' where {where}' if where else ''}. Keep one.")
    for name, own in rules.items():
        if None in own and len(own) > 1:
            raise JaxtagError(f"--fix fixes {name} both everywhere and where a condition holds. Give each a condition.")
    return {name: own.get(None, own) for name, own in rules.items()}


def values(words: Iterable[str]) -> dict[str, Any]:
    """From words such as Phi=0.7, p=0.5,0.6 and, for a coefficient on the link scale, Phi:Intercept=0.8."""
    found: dict[str, Any] = {}
    for word in (part for each in words for part in re.split(r",(?=\s*\w+\s*[:=])(?![^()]*\))", each)):
        # A term may hold = and commas of its own, as in I(tagAge == 0).
        term = re.fullmatch(r"\s*(\w+)\s*:(.+)=([^=]+)", word)
        given = {term[1]: term[3]} if term else pairs([word], "--value", "Phi=0.7")
        for name, text in given.items():
            if name in found and not (term and isinstance(found[name], dict) and term[2].strip() not in found[name]):
                raise JaxtagError(f"--value gives {name} twice. Give its real values once, or each coefficient once.")
            if term:
                found.setdefault(name, {})[term[2].strip()] = number(text, f"--value {name}")
            else:
                real = numbers(text, f"--value {name}")
                found[name] = real if len(real) > 1 else real[0]
    return found


def priors(words: Iterable[str]) -> dict[str, dict[str, str]]:
    """By parameter and term, from words such as p=Beta(2, 2), for the real value, and Phi:mass=Normal(0, 0.1)."""
    found: dict[str, dict[str, str]] = {}
    for word in words:
        match = re.fullmatch(r"\s*(\w+)\s*(?::(.+))?[=~]([^=~]+)", word)
        if not match:
            raise JaxtagError(f'--prior takes words such as "p=Beta(2, 2)" or "Phi:mass=Normal(0, 1)", not \'{word}\'.')
        term = (match[2] or "value").strip()
        if term in found.setdefault(match[1], {}):
            raise JaxtagError(f"--prior gives {word[: match.start(3) - 1]} twice. Keep one.")
        found[match[1]][term] = match[3].strip()
    return found
