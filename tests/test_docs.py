"""The code in the README, the manual and the docstrings runs as written, and prints what they show."""

import doctest
import inspect
import re

import matplotlib
import pages
import pytest
from pages import PAGES, ROOT

import jaxtag as jt

matplotlib.use("Agg")
IN_THE_SITE = [pytest.mark.slow, pytest.mark.manual]
WITH_EXAMPLES = [name for name in jt.__all__ if ">>>" in getattr(jt, name).__doc__]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[] if page.stem == "README" else IN_THE_SITE)
        for page in PAGES
        if pages.steps(page.read_text("utf-8"))
    ],
)
def test_page_runs(page):
    for step, printed, _ in pages.run(page):
        if step.output is not None and not pages.agree(step.output, printed, bool(step.varies)):
            assert printed == step.output, f"run: {pages.REFRESH} {page.relative_to(ROOT)}"


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return pages.agree(want, got)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(jt, name)), {}, name, None, 0)
    with pages.workplace():
        assert doctest.DocTestRunner(Checker()).run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_outputs_follow_code(page):
    text = page.read_text("utf-8")
    assert text.count("```output") == sum(bool(step.output) for step in pages.steps(text))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("printed", "varies", "same"),
    [
        ("2011   0.613 ok", False, True),
        ("2011 0.615 ok", False, False),
        ("2012 0.612 ok", False, False),
        ("2011 0.612 boundary", False, False),
        ("2011 0.612 ok\nWarning", False, False),
        ("2011 0.65 ok", True, True),
        ("2011 0.85 ok", True, False),
        ("2012 0.612 ok", True, False),
    ],
)
def test_an_output_may_differ_only_by_rounding(printed, varies, same):
    assert pages.agree("2011 0.612 ok\n", printed, varies) == same
