"""Compiled programs on disk, shared between processes.

JAX's own cache serves every program of a process from one folder, with one set of thresholds. This one holds jaxtag's
programs alone, and changes none of JAX's settings.
"""

import hashlib
import operator
import os
import platform
import stat
import sys
import tempfile
import warnings
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxtag.errors import JaxtagWarning
from jaxtag.limits import MAX_CACHE_BYTES
from jaxtag.startup import added_flags

_ENDING = ".jaxtag-program"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def load_or_compile(lowered: Lowered, options: dict[str, Any], device: Any) -> Compiled:
    """A program for one device: from the cache, or else compiled and kept there. A damaged entry is replaced."""
    folder = cache_folder()
    # A callback, as in jax.debug.print, points into this process.
    if folder is None or "callback" in (text := lowered.as_text()):
        return lowered.compile(options)
    if (constants := _constants(lowered, text)) is None:
        return lowered.compile(options)
    described = (
        text,
        constants,
        jax.tree.leaves((lowered.args_info, lowered.out_info)),
        sorted(options.items()),
        _machine(device),
    )
    path = folder / (hashlib.sha256(repr(described).encode()).hexdigest() + _ENDING)
    # Whatever is wrong with an entry or the disk, compiling is the remedy.
    with suppress(Exception):
        return serialize_executable.deserialize_and_load(
            _read(path), lowered.in_tree, lowered.out_tree, device.client, [device]
        )
    compiled = lowered.compile(options)
    with suppress(Exception):
        _write(path, serialize_executable.serialize(compiled)[0])
        _trim(folder)
    return compiled


def _constants(lowered: Lowered, text: str) -> list[str] | None:
    """Digests of the arrays that newer JAX keeps with a program but out of its text; None if they cannot be had."""
    if "jax.const" not in text:
        return []
    with suppress(Exception):
        arrays = operator.attrgetter("_lowering.const_args")(lowered)
        if len(arrays):
            return [hashlib.sha256(np.asarray(each).tobytes()).hexdigest() for each in arrays]
    return None


def cache_folder() -> Path | None:
    """None if JAXTAG_CACHE is empty or unfit, or if the user has set up JAX's own cache or turned it off."""
    settings: Any = jax.config
    if settings.jax_compilation_cache_dir or not settings.jax_enable_compilation_cache:
        return None
    name = os.environ.get("JAXTAG_CACHE", platformdirs.user_cache_dir("jaxtag", appauthor=False))
    if not name:
        return None
    try:
        folder = Path(name).expanduser().resolve()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        exposed = _open_to_others(folder)
    except (OSError, RuntimeError):
        return None
    if exposed:
        _warn_once(
            f"Compiled programs are not kept in {folder}, because other users can write to {exposed} and could put "
            "code of their own there. Make it private (chmod go-w), or set JAXTAG_CACHE to a folder that is."
        )
    return None if exposed else folder


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, JaxtagWarning, stacklevel=2)


def _open_to_others(folder: Path) -> Path | None:
    """The folder, or one above it, through which somebody else could change what it holds."""
    if sys.platform == "win32":  # whose modes say nothing of other users
        return None
    if not _is_private(folder.stat()):
        return folder
    for above in folder.parents:
        status = above.stat()
        # Many systems give each user a group of their own. In a sticky folder, such as /tmp, only an owner can rename.
        others = stat.S_IWOTH | (stat.S_IWGRP if status.st_gid != os.getegid() else 0)
        if status.st_mode & others and not status.st_mode & stat.S_ISVTX:
            return above
    return None


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _machine(device: Any) -> tuple:
    """All but the program that decides the machine code. Computers of different ages may share a home folder."""
    versions = jax.__version__, jaxlib.__version__, sys.version_info[:2], device.client.platform_version
    flags = os.environ.get("XLA_FLAGS"), *added_flags
    return versions, flags, device.platform, device.device_kind, device.id, _processor()


@cache
def _processor() -> tuple[str, ...]:
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return platform.machine(), next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine(), platform.processor()


def _read(path: Path) -> bytes:
    with open(path, "rb") as file:
        # An entry may date from a time when the folder was open.
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(path)
        checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    if checksum != _checksum(path, packed):
        raise ValueError(f"{path} is damaged")
    with suppress(OSError):
        os.utime(path)  # so that `_trim` sees it as used
    return zlib.decompress(packed)


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, since another process may be reading."""
    packed = zlib.compress(content, 1)
    handle, temporary = tempfile.mkstemp(_ENDING, "unfinished-", path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(path, packed) + packed)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _trim(folder: Path) -> None:
    """Delete the programs that have gone unused the longest, until the rest are within the limit."""
    entries, kept = [], 0
    for path in folder.glob(f"*{_ENDING}"):
        with suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MAX_CACHE_BYTES:
            with suppress(OSError):
                path.unlink()
