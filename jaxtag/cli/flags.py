"""Flags that several commands share. A command takes each group as one argument."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxtag.cli import console, words
from jaxtag.errors import JaxtagError

if TYPE_CHECKING:
    from jaxtag.data import Histories

Text = str | None
Texts = list[str] | None
DATA, MODEL, OUTPUT = "Reading the data", "The model", "Output"


def flag(help: str, metavar: str | None = None, *names: str, panel: str | None = None, **settings: Any) -> Any:
    """The declaration of a flag, which by default has the name of its argument."""
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, **settings)


Family = Annotated[str, typer.Argument(metavar="FAMILY", help=f"One of {', '.join(words.FAMILIES)}.")]
FamilyOrSaved = Annotated[str, typer.Argument(metavar="FAMILY", help="A family, or a file that --save wrote.")]
File = Annotated[str, typer.Argument(metavar="FILE", help="The data: .inp, CSV, TSV or .xlsx.")]
Formulas = Annotated[Texts, typer.Argument(metavar="FORMULA...", help='Such as "Phi~sex + time". The default is ~1.')]
Json = Annotated[bool, flag("Print only JSON on standard output.", None, "--json", panel=OUTPUT)]
Starts = Annotated[int | None, flag("How many starting points to try.", "N")]
Seed = Annotated[int, flag("The seed of the random numbers.", "N")]
CHat = Annotated[float | None, flag("Overdispersion: inflates the variances, and gives QAICc.", "X")]
Progress = Annotated[bool | None, flag("Show a progress bar. By default only a terminal has one.", panel=OUTPUT)]
Rank = Annotated[int | None, flag("Of a selection, the model of this rank instead of the best.", "RANK", "--show")]


@dataclass
class Reading:
    """The options of `read`."""

    groups: Annotated[
        Texts,
        flag(
            "A label for each frequency column, in order: sex=Male,Female. Repeat for each factor.",
            "NAME=A,B",
            panel=DATA,
        ),
    ] = None
    covariates: Annotated[Texts, flag("The columns after the frequencies.", "A,B", panel=DATA)] = None
    begin_time: Annotated[float | None, flag("The label of the first occasion.", "YEAR", panel=DATA)] = None
    intervals: Annotated[Text, flag("The length of each interval.", "1,0.5", panel=DATA)] = None
    initial_age: Annotated[Text, flag("A number, a column, or Young=0,Adult=1.", "AGE", panel=DATA)] = None
    layout: Annotated[Text, flag("LLLL or LDLD. By default the family decides.", "LAYOUT", panel=DATA)] = None
    columns: Annotated[Texts, flag("A header by its role: animal=Band.", "ROLE=NAME", panel=DATA)] = None
    sheet: Annotated[Text, flag("A worksheet, by name or number.", "SHEET", panel=DATA)] = None
    encoding: Annotated[Text, flag("A code page other than Windows-1252.", "NAME", panel=DATA)] = None
    decimal: Annotated[Text, flag("The decimal mark: . or ,", "MARK", panel=DATA)] = None
    season: Annotated[Text, flag("For dates: the year's start, or 11-01,02-28.", "MM-DD", panel=DATA)] = None
    periods: Annotated[Text, flag("Records: FIRST..LAST,FIRST..LAST, or a file of them.", "DATES", panel=DATA)] = None
    day_first: Annotated[
        bool | None, flag("Whether 03/04/2020 is in April.", None, "--day-first/--month-first", panel=DATA)
    ] = None
    events: Annotated[Texts, flag("What a word for an event or fate means: shot=dead.", "WORD=EVENT", panel=DATA)] = (
        None
    )
    step: Annotated[
        Text, flag("Known fates: day, week, month, year or so many days. Captures: day.", "LENGTH", panel=DATA)
    ] = None
    counts: Annotated[
        bool | None, flag("Whether the occasions' columns count sightings.", None, "--counts/--no-counts", panel=DATA)
    ] = None
    by_visit: Annotated[Texts, flag("Covariates whose columns mass1, mass2 count the visits.", "A,B", panel=DATA)] = (
        None
    )
    released: Annotated[Text, flag("With a row for each return: the numbers released.", "FILE", panel=DATA)] = None
    released_alive: Annotated[Text, flag("The matrix of fish that were let go alive.", "FILE", panel=DATA)] = None
    kind: Annotated[Text, flag("The column with each return's fleet or cause.", "COLUMN", panel=DATA)] = None
    stratum: Annotated[Text, flag("Returns: the region of release and of recovery.", "COLUMN", panel=DATA)] = None

    @property
    def files(self) -> list[str | None]:
        """The files that these flags may name, which no output must replace."""
        return [self.periods, self.released, self.released_alive]

    def options(self) -> dict[str, Any]:
        """The keyword arguments that the user gave."""
        options = given(self)
        parsers: dict[str, Callable[[Any], Any]] = {
            "groups": words.groups,
            "covariates": lambda texts: [name for text in texts for name in words.items(text) if name],
            "by_visit": lambda texts: [name for text in texts for name in words.items(text) if name],
            "intervals": lambda text: words.numbers(text, "--intervals"),
            "initial_age": words.initial_age,
            "columns": lambda texts: words.pairs(texts, "--columns", "animal=Band"),
            "events": lambda texts: words.pairs(texts, "--events", "shot=dead"),
            "periods": lambda text: table(text) if os.path.isfile(text) else text,
        }
        return options | {name: parse(options[name]) for name, parse in parsers.items() if name in options}

    def read(self, path: str) -> "Histories":
        """Read a file, and give the reader's notes."""
        if path.lower().endswith(".jaxtag"):
            raise JaxtagError(f"{path} is a saved result, not a data file. Open it with: jaxtag show {path}")
        with console.importing():
            from jaxtag.files import read
        data = read(path, **self.options())
        for note in data.notes:
            console.warn(note, "Note")
        return data


@dataclass
class Modelling:
    """The options of the families."""

    fix: Annotated[Texts, flag('r=0, or "p=0 if time == 2010".', "NAME=X", "--fix", "--fixed", panel=MODEL)] = None
    same: Annotated[Texts, flag("One parameter equals another: RPrime=R.", "NAME=NAME", panel=MODEL)] = None
    link: Annotated[Texts, flag("Such as S=sin.", "NAME=LINK", "--link", "--links", panel=MODEL)] = None
    occasions: Annotated[Text, flag("A table of covariates by time, or by time and group.", "FILE", panel=MODEL)] = None
    impute: Annotated[Text, flag("A covariate whose missing values to allow for.", "NAME", panel=MODEL)] = None
    emigration: Annotated[
        Text, flag("markov or random; permanent in barker and burnham; none in robust-design.", "KIND", panel=MODEL)
    ] = None
    abundance: Annotated[Text, flag("With sessions: huggins or full.", "KIND", panel=MODEL)] = None
    by: Annotated[Text, flag("The columns that part the populations, or none.", "A,B", panel=MODEL)] = None
    fishery: Annotated[Text, flag("instantaneous-rates: continuous, pulse or 0.25,0.5.", "KIND", panel=MODEL)] = None
    kinds: Annotated[Text, flag("The fleets or causes of death.", "NAME=A,B", panel=MODEL)] = None
    permanent: Annotated[Text, flag("mark-loss: a column, yes or no.", "COLUMN", panel=MODEL)] = None
    strata: Annotated[Text, flag("The strata in order.", "A,B", panel=MODEL)] = None
    unobservable: Annotated[Text, flag("The strata with no captures.", "A,B", panel=MODEL)] = None
    unknown: Annotated[Text, flag("multievent: the code of an unknown stratum.", "CODE", panel=MODEL)] = None
    days: Annotated[int | None, flag("nest-survival: the nesting period, for success.", "N", panel=MODEL)] = None
    visit_every: Annotated[int | None, flag("nest-survival: days between simulated visits.", "N", panel=MODEL)] = None

    def options(self, family: type) -> dict[str, Any]:
        """The keyword arguments for a family."""
        own = {name: text for name, text in given(self).items() if name not in ("fix", "same", "link", "occasions")}
        for name in own.keys() - {"impute", *inspect.signature(family).parameters}:
            raise JaxtagError(f"--{name.replace('_', '-')} does not apply to {family.__name__}. Leave it out.")
        own |= {name: words.items(own[name]) for name in ("strata", "unobservable") if name in own}
        if self.kinds is not None:
            variable, _, levels = self.kinds.rpartition("=")
            own["kinds"] = {variable.strip(): words.items(levels)} if variable else words.items(levels)
        if "," in (self.fishery or ""):
            own["fishery"] = words.numbers(own["fishery"], "--fishery")
        if self.by is not None:
            own["by"] = [name for name in words.items(self.by) if name.lower() not in ("", "none")]
        if self.permanent is not None:
            truth = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
            own["permanent"] = truth.get(self.permanent.lower(), self.permanent)
        return own | {
            "fixed": words.fixed(self.fix or ()),
            "same": words.pairs(self.same, "--same", "RPrime=R"),
            "links": words.pairs(self.link, "--link", "S=sin"),
            "occasions": self.occasions,
        }


def given(group: Any) -> dict[str, Any]:
    """The flags of a group that the user gave."""
    return {name: value for name, value in vars(group).items() if value not in (None, [])}


def forbid(what: str, **options: Any) -> None:
    """Refuse flags that would otherwise be ignored."""
    for name, value in options.items():
        if value is not None and value is not False and value != []:
            raise JaxtagError(f"--{name.replace('_', '-')} does not apply to {what}. Leave it out.")


def table(path: str) -> Any:
    """A plain table that a flag names."""
    from jaxtag.files.plain_table import read_table

    return read_table(path)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """A command as Typer needs it, with an argument for each flag of its groups."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for each in inspect.signature(command).parameters.values():
        if is_dataclass(each.annotation):
            groups[each.name] = each.annotation
            flat += inspect.signature(groups[each.name]).parameters.values()
        else:
            flat.append(each)

    def run(**values: Any) -> None:
        made = {
            name: kind(**{each.name: values.pop(each.name) for each in fields(kind)}) for name, kind in groups.items()
        }
        command(**values, **made)

    run.__doc__, run.__annotations__ = command.__doc__, {each.name: each.annotation for each in flat}
    vars(run)["__signature__"] = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    return run
