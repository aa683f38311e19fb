"""What was observed, and the readers and writers of it."""

from jaxtag.data.arrays import from_arrays
from jaxtag.data.encounters import Encounters
from jaxtag.data.histories import Histories
from jaxtag.data.reading import read
from jaxtag.data.recoveries import Recoveries

__all__ = ["Encounters", "Histories", "Recoveries", "from_arrays", "read"]
