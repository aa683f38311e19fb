"""The public surface is documented, and keeps what was released."""

import inspect
from functools import cached_property
from pathlib import Path

import pytest

import jaxtag as jt

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8").splitlines()
# Their docstrings describe their arguments.
DECLARATIONS = ("Family", "Derived", "Parameter", "Process", "FirstCapture", "Abundance")


def listed(*names):
    return any(all(f"`{name}`" in line for name in names) for line in REFERENCE)


@pytest.mark.parametrize("name", jt.__all__)
def test_every_public_name_has_a_docstring_and_a_line_in_the_reference(name):
    thing = getattr(jt, name)
    assert thing.__doc__ and listed(name)
    if name in DECLARATIONS or (inspect.isclass(thing) and issubclass(thing, jt.Model) and name != "Model"):
        return
    owners = [each for each in getattr(thing, "__mro__", ()) if each.__module__.startswith("jaxtag")]
    members = {member: (owner, value) for owner in owners for member, value in vars(owner).items() if member[0] != "_"}
    members |= {member: (thing, getattr(thing, member)) for member in getattr(thing, "__all__", ())}
    for member, (owner, value) in members.items():
        assert listed(name, member) or listed(owner.__name__, member), member
        assert not (callable(value) or isinstance(value, property | cached_property)) or value.__doc__, member
