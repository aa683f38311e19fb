"""The example data sets. All are simulated, by examples/make_data.py in the repository."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxtag.data.histories import Histories
from jaxtag.errors import JaxtagError, suggest
from jaxtag.files import read
from jaxtag.files.safe_writing import atomic_write

FOLDER = Path(__file__).parent / "data"


class Example(NamedTuple):
    """A file in `FOLDER`, what it holds, and any second file that goes with it."""

    file: str
    about: str
    released_alive: str | None = None
    released: str | None = None
    kind: str | None = None

    def options(self, folder: Path) -> dict[str, Any]:
        """What `read` needs, where the files are in this folder."""
        files = {"released_alive": self.released_alive, "released": self.released}
        return {option: folder / name for option, name in files.items() if name} | {"kind": self.kind}


EXAMPLES = {
    "bass": Example("bass.csv", "tag returns from a fishery with catch and release", "bass_released.csv"),
    "birds": Example("birds.inp", "live recaptures of a songbird, by sex"),
    "cod": Example("cod.csv", "a row for each tag that two fleets returned", released="cod_totals.csv", kind="fleet"),
    "deer": Example("deer.csv", "a year of radio collars, with dates of entry and exit, and fates"),
    "ducks": Example("ducks.csv", "recaptures at three moult sites, and recoveries by hunters"),
    "fish": Example("fish.csv", "a matrix of tag returns"),
    "frogs": Example("frogs.csv", "field records of frogs, caught on several nights of each breeding season"),
    "geese": Example("geese.csv", "recaptures, resightings and recoveries, by sex"),
    "mallards": Example(
        "mallards.csv", "a row for each band recovery, with reward bands", released="mallards_totals.csv"
    ),
    "nests": Example("nests.csv", "visits to nests in two habitats"),
    "seals": Example("seals.csv", "recaptures of seals with two tags, of which half are also branded"),
    "turtles": Example("turtles.csv", "yearly captures in an open population, by sex"),
    "voles": Example("voles.csv", "six nights of trapping in a closed population, with sex and mass"),
    "warblers": Example("warblers.csv", "field records from a banding station, with a row for each capture"),
}


def example(name: str, **options: Any) -> Histories:
    """Read one of the simulated data sets that come with jaxtag.

    The command `jaxtag examples FOLDER` writes their files, to show how such data are laid out.

    Args:
        name: Which one, from the list below.
        **options: Those of `read`, such as `begin_time=2011`.

    The data sets are:

    """
    known = {each.file: key for key, each in EXAMPLES.items()}
    chosen = EXAMPLES.get(known.get(name, name)) if isinstance(name, str) else None
    if chosen is None:
        raise JaxtagError(f"There is no example called {name!r}. {suggest(str(name), EXAMPLES)}")
    return read(FOLDER / chosen.file, **chosen.options(FOLDER) | options)


if example.__doc__:
    # Python 3.13 removes a docstring's indentation, and 3.11 keeps it.
    _text, _, _indent = example.__doc__.rpartition("\n")
    example.__doc__ = _text + "".join(f'\n{_indent}- "{name}": {each.about}' for name, each in EXAMPLES.items())


def write_examples(folder: str | os.PathLike[str]) -> dict[Path, str]:
    """Copy every example into a folder, replacing nothing that differs. Returns what each file holds."""
    about = {}
    for each in EXAMPLES.values():
        about[each.file] = each.about
        if each.released_alive:
            about[each.released_alive] = f"the fish of {each.file} that were released alive"
        if each.released:
            about[each.released] = f"the numbers released for {each.file}"
    target = Path(folder).expanduser()
    try:
        target.mkdir(parents=True, exist_ok=True)
        for name in about:
            if (target / name).exists() and (target / name).read_bytes() != (FOLDER / name).read_bytes():
                raise JaxtagError(f"{target / name} exists, and is not the example. Move it, or name another folder.")
    except OSError as error:
        raise JaxtagError(f"Cannot write the examples to {folder}: {error.strerror}. Name another folder.") from None
    for name in about:
        with atomic_write(target / name) as temporary:
            temporary.write_bytes((FOLDER / name).read_bytes())
    return {target / name: text for name, text in about.items()}
