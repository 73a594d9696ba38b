"""The arrays of VTK's XML files, in each of their encodings."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pdeland.errors import InputError
from pdeland.files.text import decode, read_bytes
from pdeland.meshes.formats.mesh_file import parse_integers, parse_numbers

import numpy as np

_NUMBER_TYPE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")

# Returns the next bytes of a block, given how many.
type _Source = Callable[[int], bytes]


def _lz4(block: bytes, size: int) -> bytes:
    import lz4.block

    return lz4.block.decompress(block, uncompressed_size=size)


# Each stops at the declared size.
_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size + 1),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(
        block, size + 1
    ),
    "vtkLZ4DataCompressor": _lz4,
}


class VtkXml:
    """One file.

    Attributes:
        root: Its VTKFile element, without the appended data.
    """

    def __init__(self, path: Path) -> None:
        self._path, content = path, read_bytes(path)
        start = _APPENDED.search(content)
        self._is_raw = bool(start and b"raw" in start[1])
        if not self._is_raw:  # Text may have been saved again by an editor.
            content = decode(content, where=str(path)).encode()
            start = _APPENDED.search(content)
        self._appended = memoryview(b"")
        if start:
            # Raw bytes are no XML, so they are cut out before the rest is parsed.
            end = content.rfind(b"</AppendedData>")
            if end < start.end():
                raise ValueError("its appended data has no end")
            self._appended = memoryview(content)[start.end() : end]
            content = content[: start.start()] + content[end + len(b"</AppendedData>") :]
        self.root = ElementTree.fromstring(decode(content, where=str(path)).lstrip())
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(self.root.get("header_type", "UInt32"))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(self._order + np.dtype(name.lower()).str[1:])

    @staticmethod
    def is_numeric(item: Element) -> bool:
        """Tell whether an element is an array of numbers, rather than of strings or bits."""
        return bool(_NUMBER_TYPE.fullmatch(item.get("type", "")))

    def array(self, item: Element) -> np.ndarray:
        """Return a DataArray's numbers, flat."""
        dtype, storage = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        # The numbers may follow the keys that ParaView puts into an array.
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if storage == "ascii":
            if dtype.kind == "f":
                return parse_numbers(text).astype(dtype.type)
            return parse_integers(text)
        if storage == "binary":
            take = _base64_source(memoryview("".join(text.split()).encode()))
        else:
            block = self._appended[int(item.attrib["offset"]) :]
            take = _raw_source(block) if self._is_raw else _base64_source(block)
        return np.frombuffer(self._payload(take), dtype).astype(dtype.type)

    def _payload(self, take: _Source) -> bytes:
        def counts(number: int) -> list[int]:
            return np.frombuffer(take(number * self._header.itemsize), self._header).tolist()

        compressor = self.root.get("compressor")
        if not compressor:
            return take(counts(1)[0])
        if compressor not in _DECOMPRESSORS:
            raise InputError(
                f"{self._path} is compressed by {compressor}, which is not supported. Save it with "
                "ZLib, LZ4, LZMA or no compression."
            )
        number, size, last_size = counts(3)
        blocks = []
        for index, stored in enumerate(counts(number), start=1):
            expected = last_size if index == number and last_size else size
            blocks.append(_DECOMPRESSORS[compressor](take(stored), expected))
            if len(blocks[-1]) != expected:
                raise ValueError("a compressed block does not have the size that it declares")
        return b"".join(blocks)


def _raw_source(data: memoryview) -> _Source:
    def take(count: int) -> bytes:
        nonlocal data
        if count > len(data):
            raise ValueError("an array is shorter than it declares")
        taken, data = data[:count], data[count:]
        return bytes(taken)

    return take


def _base64_source(text: memoryview) -> _Source:
    """Writers encode a block's header with its data or apart, so padding may come between."""
    characters, spare = _raw_source(text), b""

    def take(count: int) -> bytes:
        nonlocal spare
        while len(spare) < count:
            groups = characters(4 * -((len(spare) - count) // 3))
            for run in re.findall(rb"[^=]+=*", groups) if b"=" in groups[:-2] else [groups]:
                spare += base64.b64decode(run, validate=True)
        taken, spare = spare[:count], spare[count:]
        return taken

    return take
