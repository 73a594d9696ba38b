"""The numbers that a PNG, TIFF or array file stores, at their full depth."""

import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING

from pdeland.errors import InputError
from pdeland.files.text import parsing, read_bytes, read_text
from pdeland.readings.tables.array_files import ARRAY_SUFFIXES, load_arrays
from pdeland.readings.tables.delimited import read_matrix

import numpy as np
from numpy.ma import MaskedArray

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_PICTURES = (".png", ".tif", ".tiff")
_UNSUPPORTED = (".jpg", ".jpeg", ".gif", ".bmp", ".webp")
SUFFIXES = _PICTURES + _UNSUPPORTED
_NO_DATA_TAG = 42113  # GDAL's.
_PALETTE = (
    "has a palette of colours, which do not tell the measured values. Save those as a grey or "
    "floating-point image."
)


def read_pixels(path: Path, sheet: str | int | None, text: dict[str, str | None]) -> MaskedArray:
    """Return an image's rows as they are stored, with transparent pixels masked.

    Args:
        path: The file.
        sheet: The array to take from an npz or mat file.
        text: The `encoding`, `decimal` and `delimiter` of a matrix in a text file.
    """
    suffix = path.suffix.lower()
    if suffix in (*_UNSUPPORTED, ".xlsx", ".vtu", ".xdmf", ".xmf"):
        raise InputError(
            f"{path}: {suffix} files are not supported as images. Save the measured values as "
            "TIFF, PNG, .npy or a matrix in a text file."
        )
    if suffix in _PICTURES:
        content, is_png = read_bytes(path), suffix == ".png"
        with parsing(path, "a PNG image" if is_png else "a TIFF image"):
            pixels = _png(path, content) if is_png else _tiff(path, content)
    elif suffix in ARRAY_SUFFIXES:
        arrays = {name: a for name, a in load_arrays(path, sheet).items() if a.ndim > 1}
        if len(arrays) != 1:
            raise InputError(
                f"{path} must hold one array of rows and columns, but has {len(arrays)}."
                + f" Set sheet to one of: {', '.join(arrays)}." * bool(arrays)
            )
        (pixels,) = arrays.values()
    else:
        written = read_text(path, text.get("encoding"))
        pixels = read_matrix(written, str(path), text.get("decimal"), text.get("delimiter"))
    if pixels.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {pixels.dtype} entries. Save real numbers.")
    return np.ma.asarray(pixels)


def _with_alpha(pixels: np.ndarray) -> MaskedArray:
    """Mask the pixels whose last channel, the opacity, is 0."""
    colours = pixels[..., :-1]
    return np.ma.array(colours, mask=np.broadcast_to(pixels[..., -1:] == 0, colours.shape))


def _png(path: Path, content: bytes) -> np.ndarray:
    # Pillow would cut 16-bit colours down to 8 bits.
    import png

    width, height, rows, info = png.Reader(bytes=content).read()
    pixels = np.array([np.asarray(row) for row in rows]).reshape(height, width, info["planes"])
    if info["planes"] == 1 and not info["greyscale"]:
        pixels = np.array(info["palette"], dtype=np.uint8)[pixels[..., 0]]
        if np.ptp(pixels[..., :3], axis=-1).any():
            raise InputError(f"{path} {_PALETTE}")
    if "transparent" in info:
        return _with_alpha(np.dstack([pixels, (pixels != info["transparent"]).any(axis=-1)]))
    return _with_alpha(pixels) if pixels.shape[-1] in (2, 4) else pixels


def _tiff(path: Path, content: bytes) -> np.ndarray:
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffFile

    with TiffFile(io.BytesIO(content)) as file:
        page = file.pages.first
        if page.photometric == PHOTOMETRIC.PALETTE:
            raise InputError(f"{path} {_PALETTE}")
        if page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
            raise InputError(
                f"{path} is compressed as JPEG, which alters the values and is not supported. "
                "Export the measurement again with a lossless compression."
            )
        if page.tags.valueof("Orientation", 1) != 1:
            raise InputError(
                f"{path} is marked as turned or mirrored, which is not supported. Save it with "
                "its rows as they are shown."
            )
        stacks = _decoded_by_tifffile(file) or _decoded_by_pillow(path, content, page)
        if len({stack.shape for stack in stacks}) > 1:
            raise InputError(f"{path} holds images of several sizes. Save one in each file.")
        pixels = np.stack(stacks) if len(stacks) > 1 else stacks[0]
        if page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1:
            pixels = np.moveaxis(pixels, -3, -1)
        is_rgba = page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4
        if is_rgba or (page.extrasamples and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED):
            return _with_alpha(pixels)
        if (no_data := page.tags.valueof(_NO_DATA_TAG)) is not None:
            return np.ma.masked_equal(pixels, np.array(float(no_data)).astype(pixels.dtype))
        return pixels


def _decoded_by_tifffile(file: "TiffFile") -> list[np.ndarray]:
    """Return a file's images, or none if tifffile would need imagecodecs for them."""
    from tifffile import TIFF

    try:
        for page in (series.keyframe for series in file.series):
            TIFF.DECOMPRESSORS[page.compression], TIFF.UNPREDICTORS[page.predictor]
    except KeyError as error:
        # A codec that tifffile does not know at all has no such cause, and fails below.
        if isinstance(error.__cause__, AttributeError | ImportError):
            return []
    with contextlib.suppress(ImportError):  # Some codecs are only imported when they are used.
        return [series.asarray() for series in file.series]
    return []


def _decoded_by_pillow(path: Path, content: bytes, page: "TiffPage") -> list[np.ndarray]:
    """Return the pages of a TIFF file in a compression, such as LZW, that tifffile lacks."""
    from PIL import Image, ImageSequence

    # Pillow is trusted with big-endian files only for unsigned numbers of up to 16 bits.
    is_trusted = not content.startswith(b"MM") or page.dtype is None or page.dtype.char in "?BH"
    if is_trusted and (page.samplesperpixel <= 1 or page.bitspersample <= 8):
        with contextlib.suppress(OSError), Image.open(io.BytesIO(content)) as image:
            return [np.array(frame).astype(page.dtype) for frame in ImageSequence.Iterator(image)]
    raise InputError(
        f"{path} has the compression {getattr(page.compression, 'name', page.compression)}, which "
        "is not supported for its kind of pixels. Install imagecodecs, or save it uncompressed."
    )
