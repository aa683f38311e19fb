"""The container of a saved result: a zip of one JSON record and plain .npy arrays. No pickle."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from jaxtag import __version__
from jaxtag.errors import JaxtagError
from jaxtag.files.safe_writing import atomic_write

FORMAT = 2  # the newest that can be opened. A file has the oldest format that can hold it.
MAX_BYTES = 4_000_000_000  # of all the members, unpacked
MAX_RECORD_BYTES = 100_000_000
_RECORD = "jaxtag.json"
# What reading raises when a member is not as it was written.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, LookupError, ArithmeticError)
_MISFIT = (TypeError, ValueError, AttributeError)


class Writer:
    """An archive being written. Whatever is put in `record` is stored as JSON at the end."""

    def __init__(self, file: zipfile.ZipFile, kind: str) -> None:
        self.record: dict[str, Any] = {"format": 1, "kind": kind, "written_by": f"jaxtag {__version__}"}
        self._file, self._size = file, 0

    def needs_format(self, number: int) -> None:
        """Keep versions that know only earlier formats from opening the file."""
        self.record["format"] = max(self.record["format"], number)

    def add_bytes(self, name: str, content: bytes) -> None:
        """Store a member as it is."""
        self._size += len(content)
        if self._size > MAX_BYTES:
            raise JaxtagError(f"the result is past the limit of {MAX_BYTES:,} bytes. Save fewer models or draws.")
        member = zipfile.ZipInfo(name)
        member.external_attr = 0o644 << 16
        self._file.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=3)

    def add_arrays(self, folder: str, arrays: Mapping[str, Any]) -> list[str]:
        """Store arrays of numbers as `folder/name.npy`, and return their names."""
        for name, array in arrays.items():
            content = io.BytesIO()
            npy.write_array(content, np.asarray(array, order="C"), version=(1, 0), allow_pickle=False)
            self.add_bytes(f"{folder}/{name}.npy", content.getvalue())
        return list(arrays)


class Archive:
    """An open archive. `record` is its JSON."""

    def __init__(self, file: zipfile.ZipFile, name: str) -> None:
        self.name, self._file = name, file
        if _RECORD not in file.namelist():
            raise _foreign(name)
        unpacked = sum(member.file_size for member in file.infolist())
        if unpacked > MAX_BYTES or file.getinfo(_RECORD).file_size > MAX_RECORD_BYTES:
            raise JaxtagError(
                f"{name} unpacks to more than any saved result can: the limits are {MAX_BYTES:,} bytes in all, and "
                f"{MAX_RECORD_BYTES:,} for its record. Save the result again."
            )
        self.record: dict[str, Any] = json.loads(self.bytes(_RECORD).decode("utf-8"))
        if self.record["format"] > FORMAT:
            raise JaxtagError(
                f"{name} has format {self.record['format']}, from a newer jaxtag; version {__version__} opens formats "
                f"up to {FORMAT}. Upgrade jaxtag."
            )

    def has(self, name: str) -> bool:
        """Whether there is such a member."""
        return name in self._file.namelist()

    def bytes(self, name: str) -> bytes:
        """A member as it was stored."""
        member = self._file.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is packed in an unknown way")
        with self._file.open(member) as content:
            # Asking for the stated size bounds memory even if the member holds more.
            return content.read(member.file_size)

    def arrays(self, folder: str, names: Sequence[str]) -> dict[str, np.ndarray]:
        """What `Writer.add_arrays` stored."""
        return {name: self._array(f"{folder}/{name}.npy") for name in names}

    def _array(self, name: str) -> np.ndarray:
        content = io.BytesIO(self.bytes(name))
        if npy.read_magic(content) != (1, 0):
            raise ValueError(f"{name} is not an array")
        shape, by_column, dtype = npy.read_array_header_1_0(content)
        values = content.read()
        if by_column or dtype.kind not in "biufU" or math.prod(shape) * dtype.itemsize != len(values):
            raise ValueError(f"{name} is not a plain array of its stated size")
        return np.frombuffer(values, dtype).reshape(shape).astype(dtype.newbyteorder("="))


@contextmanager
def writing(path: str | os.PathLike[str], kind: str) -> Iterator[Writer]:
    """Write an archive, whole or not at all."""
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as file:
        writer = Writer(file, kind)
        yield writer
        writer.add_bytes(_RECORD, json.dumps(writer.record, default=_plain, allow_nan=False).encode("utf-8"))


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Open an archive. Inside the block, an error that a damaged member would cause becomes a JaxtagError."""
    path = Path(path).expanduser()
    try:
        with open(path, "rb") as file:
            start = file.read(2)
    except FileNotFoundError:
        raise JaxtagError(f"{path.name}: there is no such file in {path.absolute().parent}.") from None
    except OSError as error:
        raise JaxtagError(f"Cannot read {path}: {error.strerror}. Give the name of a saved result.") from None
    if start != b"PK":
        raise _foreign(path.name)
    try:
        with zipfile.ZipFile(path) as zipped:
            yield Archive(zipped, path.name)
    except JaxtagError as error:
        if path.name in str(error):
            raise
        raise JaxtagError(f"{path.name}: {error}") from None
    except (*_DAMAGE, *_MISFIT) as error:
        raise JaxtagError(
            f"{path.name} is damaged or was cut short ({str(error)[:200]}). Copy it again, or refit and save."
        ) from error


def _foreign(name: str) -> JaxtagError:
    return JaxtagError(f"{name} is not a result that jaxtag saved. Give a file that `save` (--save) wrote.")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise JaxtagError(f"cannot save the option {value!r}. Give it as text, numbers, lists or dicts.")
