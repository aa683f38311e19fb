"""Reading the draws of a posterior that an earlier release saved as netCDF.

netCDF is HDF5, whose library is not built for every Python and would follow a stranger's file to other files and to
plug-ins. This reads only what jaxtag wrote: groups of plain arrays, each stored whole. The names of the structures are
those of the HDF5 File Format Specification, version 3. Anything else raises ValueError.
"""

import math
from collections.abc import Iterator

import numpy as np

# The types of message in an object's header.
_DATASPACE = 1
_LINK_INFO = 2
_DATATYPE = 3
_LINK = 6
_LAYOUT = 8
_CONTINUATION = 16

_UNDEFINED = 2**64 - 1
_MOST_BLOCKS = 100


class Hdf5:
    """The bytes of a file. An address is a place in them."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._expect(0, b"\x89HDF\r\n\x1a\n")
        self._root = self._number(64 if self._number(8, 1) == 0 else 36)

    def array(self, group: str, name: str) -> np.ndarray:
        """A read-only view of the file's own bytes, so no size that the file claims is ever allocated."""
        places = dict(self._messages(self._member(self._member(self._root, group), name)))
        if not places.keys() >= {_DATASPACE, _DATATYPE, _LAYOUT}:
            raise ValueError(f"{name} in the draws is not an array")
        space = places[_DATASPACE]
        datatype = places[_DATATYPE]
        layout = places[_LAYOUT]
        first_axis = space + (8 if self._number(space, 1) == 1 else 4)
        shape = [self._number(first_axis + 8 * axis) for axis in range(self._number(space + 1, 1))]
        kind = {0: "i", 1: "f"}.get(self._number(datatype, 1) & 0x0F)
        size = self._number(datatype + 4, 4)
        if kind is None or size not in (1, 4, 8):
            raise ValueError(f"{name} in the draws does not hold plain numbers")
        order = ">" if self._number(datatype + 1, 1) & 1 else "<"
        start = self._number(layout + 2)
        if self._number(layout + 1, 1) != 1 or start + math.prod(shape) * size > len(self._content):
            raise ValueError(f"{name} in the draws is not stored whole in the file")
        return np.frombuffer(self._content, f"{order}{kind}{size}", math.prod(shape), start).reshape(shape)

    def _number(self, address: int, size: int = 8) -> int:
        if address + size > len(self._content):
            raise ValueError("the draws end too soon")
        return int.from_bytes(self._content[address : address + size], "little")

    def _expect(self, address: int, signature: bytes) -> None:
        if self._content[address : address + len(signature)] != signature:
            raise ValueError("the draws are not netCDF as jaxtag wrote it")

    def _messages(self, header: int) -> Iterator[tuple[int, int]]:
        """The type and the address of each message of an object header."""
        self._expect(header, b"OHDR")
        flags = self._number(header + 5, 1)
        place = header + 6 + 16 * bool(flags & 0x20) + 4 * bool(flags & 0x10)
        width = 1 << (flags & 3)
        prefix = 6 if flags & 4 else 4
        blocks = [(place + width, place + width + self._number(place, width))]
        for place, end in blocks:
            while place + prefix <= end:
                kind = self._number(place, 1)
                body = place + prefix
                place = body + self._number(place + 1, 2)
                if kind != _CONTINUATION:
                    yield kind, body
                elif len(blocks) < _MOST_BLOCKS:
                    # A further block has a signature before its messages, and a checksum after them.
                    start = self._number(body)
                    blocks.append((start + 4, start + self._number(body + 8) - 4))

    def _member(self, group: int, name: str) -> int:
        """The address of the object header of one member of a group."""
        for link in self._links(group):
            flags = self._number(link + 1, 1)
            is_plain = not flags & 8 or self._number(link + 2, 1) == 0
            place = link + 2 + bool(flags & 8) + 8 * bool(flags & 4) + bool(flags & 0x10)
            width = 1 << (flags & 3)
            end = place + width + self._number(place, width)
            if is_plain and self._content[place + width : end] == name.encode():
                return self._number(end)
        raise ValueError(f"the draws have no {name}")

    def _links(self, group: int) -> Iterator[int]:
        """The addresses of a group's link messages. A few lie in its header, and more in a fractal heap."""
        for kind, body in self._messages(group):
            if kind == _LINK:
                yield body
            elif kind == _LINK_INFO:
                place = body + 2 + 8 * (self._number(body + 1, 1) & 1)
                if (heap := self._number(place)) != _UNDEFINED:
                    # A record is the hash of a name, a byte of flags, and then the link's offset in the heap.
                    for record in self._records(self._number(place + 8)):
                        yield self._in_heap(heap, self._number(record + 5, 4))

    def _records(self, tree: int) -> Iterator[int]:
        """The addresses of the records of a B-tree. Two levels hold far more variables than a posterior has."""
        self._expect(tree, b"BTHD")
        size = self._number(tree + 10, 2)
        root = self._number(tree + 16)
        count = self._number(tree + 24, 2)
        nodes = [(root, count)]
        if self._number(tree + 12, 2):
            children = root + 6 + count * size
            for child in range(children, children + 9 * (count + 1), 9):
                nodes.append((self._number(child), self._number(child + 8, 1)))
        for node, count in nodes:
            yield from range(node + 6, node + 6 + count * size, size)

    def _in_heap(self, heap: int, offset: int) -> int:
        """The address of an offset in a fractal heap, whose blocks double in size from their third row on."""
        self._expect(heap, b"FRHP")
        root = self._number(heap + 132)
        if not self._number(heap + 140, 2):
            return root + offset
        width = self._number(heap + 110, 2)
        for block in range(_MOST_BLOCKS):
            size = self._number(heap + 112) << max(block // width - 1, 0)
            if offset < size:
                return self._number(root + 17 + 8 * block) + offset
            offset -= size
        raise ValueError("the draws have too many variables")
