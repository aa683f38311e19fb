"""What a pattern of residuals shows, what can cause it, and which model to try next, in the user's own terms."""

import json
import re

import numpy as np

from jaxtag.design.specification import is_constant
from jaxtag.diagnostics.m_array import MArray
from jaxtag.diagnostics.patterns.advice_within import WITHIN_PERIODS
from jaxtag.diagnostics.patterns.shapes import BETWEEN_PERIODS, MEMORY, Shape
from jaxtag.engine.model import BuiltModel
from jaxtag.formulas.levels import label
from jaxtag.likelihoods.recovery import has_only_returns

PLACES = {
    "diagonal": "first two diagonals",
    "corner": "upper right corner",
    "rows": "rows",
    "columns": "columns",
    "new rows": "new against old",
    "entry": "first captures",
    MEMORY.pattern: "stratum before and after",
} | {pattern: words.place for pattern, words in WITHIN_PERIODS.items()}
_OF_RECOVERIES = ("non-mixing", "permanent emigration", "tag-induced mortality", "change in natural mortality")
_OF_RECAPTURES = (
    "trap response",
    "permanent emigration",
    "tag-induced mortality",
    "change in survival or capture",
    "transients",
    "change in recruitment",
)
# Between sessions, as the captures within them tell of capture.
_OF_SESSIONS = {"diagonal": "temporary emigration", "columns": "change in survival"}
_INSTANTANEOUS = 'InstantaneousRates with F="time", a constant M and a known reporting rate'
_FIRST_INTERVAL = "I(tagAge == 0)"
# Going back, and staying on. Staying is the reference of Psi's link, so it needs a term on the moves away.
_REMEMBERED = "I(tostratum == previous) + I(stratum == previous)"


class Advice:
    """Words for one model."""

    def __init__(self, model: BuiltModel, array: MArray) -> None:
        self.model, self.is_recovery, self.has_sessions = model, has_only_returns(model.process), model.process.sessions
        self.times, self.occasions = array.times[np.unique(array.period, return_index=True)[1]], array.occasions
        self.names = dict(zip(BETWEEN_PERIODS, _OF_RECOVERIES if self.is_recovery else _OF_RECAPTURES, strict=False))
        self.names |= {pattern: words.name for pattern, words in WITHIN_PERIODS.items()}
        self.names[MEMORY.pattern] = "memory"
        self.names |= _OF_SESSIONS if self.has_sessions else {}
        self.met = "recoveries" if self.is_recovery else "encounters"
        known = [parameter.name for parameter in model.family.parameters]
        on_occasion = [parameter.name for parameter in model.family.parameters if parameter.at == "occasion"]
        per_time = [parameter.name for parameter in model.family.parameters if parameter.per_time]
        self.survival = next((name for name in ("M", "S", "Phi", *per_time) if name in known), None)
        candidates = ("F", "f", "r") if self.is_recovery else on_occasion
        self.detection = next((name for name in candidates if name in known), None)
        self.of_unmarked = [each.name for each in model.family.parameters if each.before_marking or each.over_time]
        self.recruitment = next((name for name in self.of_unmarked if name not in (self.survival, *on_occasion)), None)
        # Where deaths are reported from anywhere, an animal that passes through leaves the site and does not die.
        has_fidelity = not self.is_recovery and "F" in known and model.structure.by_name["F"][0].size
        self.staying = "F" if has_fidelity else self.survival

    def seen(self, shape: Shape, score: float) -> str:
        """What the residuals show, with no word of why."""
        more, fewer = ("more", "fewer") if score > 0 else ("fewer", "more")
        if shape.pattern in WITHIN_PERIODS:
            text = WITHIN_PERIODS[shape.pattern].seen[shape.form]
            return text.format(more=more, fewer=fewer, when=self._within(shape))
        if shape == MEMORY:
            return f"Of the animals caught in a stratum, {more} than expected are next caught where they were before."
        when = " and ".join(label(self.times[step]) for step in shape.steps)
        if self.times[0] < 1000:  # not years
            when = f"period{'s' * (len(shape.steps) > 1)} {when}"
        if shape.pattern == "entry":
            span = {"one column": f"in {when}", "from then on": f"from {when} on"}.get(shape.form, "as time goes on")
            return f"There are {more} unmarked animals caught than expected {span}."
        if shape.pattern == "diagonal" and self.has_sessions:
            return (
                f"Of the animals caught in a session, {more} than expected are caught in the next, and {fewer} later."
            )
        if shape.pattern == "diagonal":
            return f"There are {more} {self.met} straight after a release than expected, and {fewer} later."
        if shape.pattern == "new rows":
            return "Newly marked animals are caught again less often than the older ones released beside them."
        if shape.form == "old rows":
            return "Animals marked earlier are met again less often than the new ones released beside them."
        if shape.pattern == "corner":
            return f"There are too few {self.met} once {shape.steps[0]} or more intervals have passed since release."
        if shape.pattern == "rows":
            which = f"The animals marked in {when}" if len(shape.steps) < 3 else "Newly marked animals"
            beside = "" if self.is_recovery else ", compared with the older ones released beside them"
            return f"{which} give too few {self.met} throughout{beside}."
        if shape.form == "one column":
            return f"The interval that starts in {when} has {fewer} {self.met} than expected, across the releases."
        span = "interval that starts" if len(shape.steps) == 1 else "intervals that start"
        span = f"after the {span} in {when}" if shape.form == "intervals" else f"with each interval from {when} on"
        return f"Across the releases, {fewer} animals than expected are met {span}."

    def causes(self, shape: Shape, score: float) -> str:
        """What can give the pattern. Residuals do not choose among these."""
        if shape.pattern in WITHIN_PERIODS:
            return WITHIN_PERIODS[shape.pattern].causes[int(score < 0)]
        if shape == MEMORY:
            return (
                "This can be memory, where an animal's next move depends on where it was before. Animals that each "
                "keep to strata of their own look alike, and so do strata that are recorded wrongly."
            )
        if shape.pattern == "entry":
            return "This can be a change in recruitment or immigration, or in the survival or capture of the unmarked."
        if shape.pattern == "diagonal" and self.has_sessions:
            return (
                "This can be temporary emigration of another kind than the model has, as when animals skip a season. "
                "Heterogeneity, where some animals are always easier to catch, and a trap response look alike."
            )
        if shape.pattern == "diagonal" and self.is_recovery:
            return "This comes of non-mixing, or of anything else that gives newly tagged animals another harvest rate."
        if shape.pattern == "diagonal" and score > 0:
            return (
                "This can be a trap response (trap-happiness). But heterogeneity, where some animals are always easier "
                "to catch, looks alike, and so does temporary emigration: this test cannot tell them apart. "
                "Heterogeneity tends to show as transients too, and a trap response does not."
            )
        if shape.pattern == "diagonal":
            return "This can be a trap response (trap-shyness), or animals that skip the season after they breed."
        if shape.pattern == "new rows":
            return (
                "This can be transients, which only pass through and so bias the residents' survival low. Deaths from "
                "marking, young animals among the new ones, and heterogeneity in capture look alike."
            )
        if shape.pattern == "corner":
            return "This can be permanent emigration, shed tags, or survival that falls with age."
        if shape.pattern == "rows":
            others = "or a poor year just after release" if self.is_recovery else "or transients among them"
            return f"This can be tag-induced mortality, tags shed at once, {others}."
        if shape.form == "one column":
            return f"This can be a change in {'harvest or reporting' if self.is_recovery else 'effort or capture'}."
        return f"This can be {'higher' if score > 0 else 'lower'} mortality at that time than the model allows."

    def remedy(self, shape: Shape) -> str:
        """The model to try next."""
        if shape.pattern in WITHIN_PERIODS:
            return self._remedy_within(shape)
        if shape == MEMORY:
            return self._remedy_for_memory()
        if shape.pattern == "entry":
            return self._try(self.recruitment, "Time" if shape.form == "trend" else "time", "recruitment")
        if shape.pattern == "diagonal" and self.has_sessions:
            return 'Try emigration="markov", and if it is in use, a term in time for its two probabilities.'
        when = [label(self.times[step]) for step in shape.steps]
        if shape.pattern == "diagonal":
            return self._try(self.detection, _FIRST_INTERVAL if self.is_recovery else "caught", "detection")
        if shape.pattern == "new rows":
            return self._try(self.staying, _FIRST_INTERVAL, "survival")
        if shape.form == "old rows":
            return self._try(self.survival, "tagAge", "survival")
        if shape.pattern == "corner":
            # A single loss shows in the recoveries of the next interval, and in the captures that close its own.
            once = shape.form == "drop"
            age = label(round(float(self.times[shape.steps[0] - (once and self.is_recovery)] - self.times[0]), 7))
            return self._try(self.survival, f"I(tagAge {'==' if once else '>='} {age})", "survival")
        if shape.pattern == "rows":
            if "retention" in self.model.structure.by_name and len(when) < 3:
                others = " & ".join(f"cohort != {each}" for each in when)
                return f'Try retention="1", with "retention": {{"{others}": 1}} added to fixed.'
            if len(when) > 2:
                return self._try(self.survival, _FIRST_INTERVAL, "survival")
            cohorts = " | ".join(f"(cohort == {each})" for each in when)
            return self._try(self.survival, f"I((tagAge == 0) & ({cohorts}))", "survival")
        if shape.form == "one column":
            return self._try(self.detection, "time", "detection")
        if len(when) > 1:
            return self._try(self.survival, f"I((time == {when[0]}) | (time == {when[1]}))", "survival")
        return self._try(self.survival, f"I(time {'==' if shape.form == 'intervals' else '>='} {when[0]})", "survival")

    def for_absorbed(self, pattern: str) -> tuple[str, str]:
        """What it means that the model absorbs a pattern, and a model under which it can show."""
        if not self.is_recovery:
            return "The model's own terms take up this pattern, so it cannot show.", ""
        hidden = "The model's own parameters absorb this pattern, so it could bias them without showing."
        if pattern in ("diagonal", "corner"):
            return hidden, "It can show only in a model without an effect of age."
        return hidden, f"To test it, fit the instantaneous-rates model: {_INSTANTANEOUS}."

    def _within(self, shape: Shape) -> str:
        """The occasion, session or visit of a shape within periods."""
        if not shape.steps:
            return ""
        [place] = shape.steps
        if shape.form == "one visit":
            return str(place + 1)
        return label((self.times if shape.form == "one session" else self.occasions)[place])

    def _remedy_within(self, shape: Shape) -> str:
        words = WITHIN_PERIODS[shape.pattern]
        term = words.terms.get(shape.form)
        if self.has_sessions and shape.form == "one occasion":
            term = "session * time"
        if term is None or (self.has_sessions and term == "mixture"):
            return words.otherwise
        return self._try(self.detection, term, "capture")

    def _remedy_for_memory(self) -> str:
        if _REMEMBERED in self.model.structure.by_name["Psi"][0].specification.formula:
            # What outlasts one interval is a difference between animals.
            return self._try("Psi", "mixture:tostratum", "movement")
        clash = " Rename your column 'previous' first." * ("previous" in self.model.data.covariates)
        return self._try("Psi", _REMEMBERED, "movement") + clash

    def _try(self, parameter: str | None, term: str, role: str) -> str:
        if parameter is None:
            return f"Try adding {term} to the formula for {role}."
        design = self.model.structure.by_name[parameter][0]
        formula = design.specification.formula.strip("~ ")
        if parameter in self.of_unmarked and re.search("tagAge|cohort|caught", term):
            return (
                "This model takes marked and unmarked animals to be alike, so its estimates may be biased. To model "
                f'the marked animals alone, fit CJS with {"p" if role == "detection" else "Phi"}="{term}".'
            )
        wider = json.dumps(term if is_constant(formula) else f"{formula} + {term}", ensure_ascii=False)
        return f"Try {design.name}={wider}{'' if design.size else ' in place of its fixed value'}."
