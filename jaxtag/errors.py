"""The one error and the one warning that jaxtag raises on purpose."""

import difflib
from collections.abc import Iterable


class JaxtagError(ValueError):
    """Bad input. The message names the file, the row and the remedy, wherever there are such."""


class JaxtagWarning(UserWarning):
    """A result that should not be taken at face value."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistyped one, or else lists the known names."""
    names = [str(each) for each in known]
    nearest = [each for each in names if each.lower() == name.lower()] or difflib.get_close_matches(name, names, 1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
