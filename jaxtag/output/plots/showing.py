"""A figure that can show itself, although it is made without pyplot so that it needs no display."""

import io
import sys
from typing import Any

from matplotlib.figure import Figure


class ShowableFigure(Figure):
    """In a notebook it appears when its cell ends, unless the cell has shown or saved it already."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._drawn = False
        if (shell := _notebook()) is not None:
            shell.events.register("post_run_cell", self._show_once)

    def draw(self, renderer: Any) -> None:
        self._drawn = True
        super().draw(renderer)

    def show(self, warn: bool = True) -> None:
        """In the notebook, or else in a window, as `pyplot.show` does."""
        if _notebook() is not None:
            from IPython.display import display

            display(self)
            return
        from matplotlib import pyplot

        if self.canvas.manager is None or not pyplot.fignum_exists(self.canvas.manager.num):
            # This is how every supported Matplotlib gives a window to a figure that exists already.
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _show_once(self, _: Any) -> None:
        _notebook().events.unregister("post_run_cell", self._show_once)
        if not self._drawn:
            self.show()

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def _notebook() -> Any:
    """IPython's shell, if it is the kernel of a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None
