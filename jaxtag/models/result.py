"""The ways in which any result leaves Python."""

import os
from typing import Any


class Result:
    """What a fit, a selection and a posterior have in common."""

    def report(self: Any, path: str | os.PathLike[str], *, n: int | None = None, seed: int = 0) -> None:
        """Write one self-contained HTML page. Its tests of fit take `n` replicates; 0 leaves them out."""
        from jaxtag.output import report

        report.write(self, path, n=n, seed=seed)

    def save(self: Any, path: str | os.PathLike[str]) -> None:
        """Keep this with its data in one file, which `jaxtag.load` opens without fitting or sampling again."""
        from jaxtag.output import saving

        saving.save(self, path)

    def write(self: Any, path: str | os.PathLike[str]) -> None:
        """Write the tables as .csv, .xlsx or .json."""
        from jaxtag.output import export

        export.write(self, path)
