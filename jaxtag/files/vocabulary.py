"""The words with which people say what happened to an animal or a nest."""

import re
from collections.abc import Mapping

from jaxtag.data.labels import key
from jaxtag.data.symbols import cell_symbol

# Events, in the order in which they can happen on one day.
CAPTURED, RESIGHTED, REMOVED, DEAD = range(4)
KINDS = {"captured": CAPTURED, "resighted": RESIGHTED, "removed": REMOVED, "dead": DEAD}
# Fates. An animal or a nest has LEFT if it was alive when it ceased to be followed.
ALIVE, DIED, LEFT, NOT_FOUND = range(4)
FATES = {"dead": DIED, "failed": DIED, "survived": ALIVE, "alive": ALIVE, "censored": LEFT, "missing": NOT_FOUND}

_DEATHS = (
    "dead death died founddead deadfound recovered recovery recovereddead deadrecovery deadrecovered shot harvest "
    "harvested hunted hunterkill killed mortality mort morts roadkill carcass predated depredated predation poached"
)
_FAILURES = "fail failed failure unsuccessful abandoned deserted destroyed flooded trampled"
# Of an animal, these may as well be said of its transmitter.
_VAGUE = ("fail", "failed", "failure", "recovered", "recovery", "destroyed", "abandoned")


def _meanings(words: Mapping[int, str]) -> dict[str, int]:
    return {word: meaning for meaning, text in words.items() for word in text.split()}


EVENTS = _meanings(
    {
        CAPTURED: "capture captured cap capt caught catch trapped netted recapture recaptured recap recaps recapt "
        "recaught retrap retrapped retrapping control controlled release released rerelease rereleased releasedalive "
        "mark marked marking banded banding ringed ringing tagged tagging collared new newcapture newcap newband "
        "newring newtag newlymarked newlybanded newlytagged first firstcapture initial initialcapture original "
        "originalcapture live alive livecapture liverecapture recapturedalive caughtalive capturedalive "
        "recapturedandreleased",
        RESIGHTED: "resight resights resighted resighting sight sighted sighting seen reseen observed observation "
        "reobserved obs detected detection photographed liveresighting liveresight seenalive resightedalive ringread",
        REMOVED: "removed removal lostoncapture lossoncapture notreleased trapdeath trapmortality diedintrap "
        "deadintrap deadoncapture capturemortality euthanized euthanised collected",
        DEAD: _DEATHS,
    }
)
_NEST_FATES = _meanings(
    {
        DIED: f"{_DEATHS} {_FAILURES}",
        ALIVE: "alive live survived survive active hatched hatch",
        LEFT: "success successful fledged fledge censored censor rightcensored endofstudy studyend collarfailure "
        "collarfailed tagfailure transmitterfailure batteryfailure dropped droppedcollar collardropped slippedcollar "
        "shed emigrated dispersed",
        NOT_FOUND: "lostsignal signallost lostcontact",
    }
)
_ANIMAL_FATES = {word: fate for word, fate in _NEST_FATES.items() if word not in _VAGUE}
_ANIMAL_FATES |= _meanings({NOT_FOUND: "lost missing"})
# What a single check may find, besides a fate.
_NOTHING_FOUND = "unknown notfound notchecked"
NEST_CHECKS = _meanings(
    {ALIVE: "found laying eggs incubating incubation hatching nestling nestlings chicks", NOT_FOUND: _NOTHING_FOUND}
)
ANIMAL_CHECKS = {word: ALIVE for word, event in EVENTS.items() if event in (CAPTURED, RESIGHTED)} | _meanings(
    {ALIVE: "ok located heard deployed", NOT_FOUND: f"{_NOTHING_FOUND} notheard notlocated nosignal"}
)

_YES_OR_NO = _meanings({1: "1 yes y true t x", 0: "0 no n false f"})
_FLAG = r"(?:is|was)?({})(?:yn|flag)?"


def word_of(text: object) -> str:
    """A cell as it is looked up: without letter case and punctuation, and with 1.0 as 1."""
    text = str(text)
    return key(cell_symbol(text) if text[:1].isdigit() else text) or text


def fate_words(of_nests: bool) -> dict[str, int]:
    """The usual words for a fate."""
    return _NEST_FATES if of_nests else _ANIMAL_FATES


def answers_under(header: str, of_nests: bool) -> dict[str, int]:
    """The fates that 1 and 0, or yes and no, stand for under a header such as `dead` or `alive`. Empty for others."""
    ends = f"{_DEATHS} {_FAILURES if of_nests else 'removed euthanized euthanised trapdeath'}"
    lasts = "alive survived " + ("active success successful fledged hatched" if of_nests else "censored")
    for words, if_yes, if_no in ((ends, DIED, ALIVE), (lasts, ALIVE, DIED)):
        if re.fullmatch(_FLAG.format("|".join(words.split())), key(header)):
            return {word: if_yes if yes else if_no for word, yes in _YES_OR_NO.items()}
    return {}
