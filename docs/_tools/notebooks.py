"""A Sphinx extension that hands each page to MyST-NB as a notebook, and checks its outputs against the page's own."""

import contextlib
import gc
import sys
from typing import Any

import pages

_SET_UP = f"import sys; sys.path[:0] = {[str(pages.ROOT / 'docs' / '_tools'), str(pages.ROOT)]!r}\n"
_SET_UP += "import notebooks, pages; notebooks.start(get_ipython())"
_open = contextlib.ExitStack()


def read(text: str) -> Any:
    """A page as a notebook, without the outputs and images that its code will make afresh."""
    from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

    cells, done = [], 0
    for step in pages.steps(text):
        is_shell = step.language == "sh"
        if is_shell and "jaxtag " not in step.code:
            continue
        cells.append(new_markdown_cell(text[done : step.span[0]] + (f"```sh\n{step.code}```" if is_shell else "")))
        shown = step.output is not None or step.image
        metadata = {
            "tags": ["remove-input"] * is_shell + ["remove-output"] * (not shown),
            "mystnb": {"image": {"alt": " ".join((step.alt or "").split())}},
            "shown": step.output,
            "varies": bool(step.varies),
        }
        code = f"pages.shell({step.code!r})" if is_shell else step.code.rstrip()
        cells.append(new_code_cell(code, metadata=metadata))
        done = step.span[1]
    if cells:
        cells.insert(0, new_code_cell(_SET_UP, metadata={"tags": ["remove-cell"]}))
        cells.append(new_code_cell("notebooks.finish()", metadata={"tags": ["remove-cell"]}))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return new_notebook(cells=[*cells, new_markdown_cell(text[done:])], metadata={"kernelspec": kernel})


def start(shell: Any) -> None:
    """In a page's kernel: show what a script would print, and figures, but no other value of a last line."""
    # Tracing makes millions of small objects, which the collector would otherwise keep going through.
    gc.set_threshold(100_000, 20, 100)
    _open.enter_context(pages.workplace())
    shell.display_formatter.active_types = ["image/png"]
    # Outside a notebook there are no progress bars.
    sys.stderr = _open.enter_context(open("stderr.txt", "w", encoding="utf-8"))  # noqa: SIM115


def finish() -> None:
    sys.stderr = sys.__stderr__
    _open.close()


def _check(app: Any, doctree: Any) -> None:
    from docutils import nodes
    from sphinx.util import logging

    for cell in doctree.findall(nodes.container):
        metadata = cell.get("cell_metadata", {})
        if metadata.get("shown") is not None:
            blocks = [each for each in cell.findall(nodes.literal_block) if "stream" in each["classes"]]
            printed = "\n".join(each.astext() for each in blocks)
            if not pages.agree(metadata["shown"], printed, metadata["varies"]):
                message = f"the page shows\n{metadata['shown']}\nbut its code prints\n{printed}\nRun: {pages.REFRESH}"
                logging.getLogger(__name__).warning("%s", message, location=app.env.docname)


def setup(app: Any) -> dict[str, Any]:
    pages.compile_quickly()
    app.connect("doctree-read", _check)
    return {"parallel_read_safe": True}
