"""An image as a table with a reading at the centre of each pixel."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.readings.checking import ReadOptions
from pdeland.readings.columns.names import AXES
from pdeland.readings.columns.roles import keys_of
from pdeland.readings.image_files import SUFFIXES, read_pixels
from pdeland.readings.missing import without_codes
from pdeland.readings.tables import Column, Table
from pdeland.readings.wide_tables import LongTable

import numpy as np
from numpy.typing import ArrayLike

_MOST_CHANNELS = 4


@dataclass(frozen=True)
class ImageFrame:
    """Where an image lies and what its pixels mean, as in the options of `read_readings`."""

    extent: ArrayLike | None
    origin: str | None
    mask: FilePath | ArrayLike | None
    scale: ArrayLike | None
    offset: ArrayLike | None


def _finite(value: ArrayLike | None) -> np.ndarray:
    """Return an option's numbers, or none if it has anything else."""
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if np.isfinite(numbers).all() else np.empty(0)


def _corners(path: Path, frame: ImageFrame, dimension: int | None) -> np.ndarray:
    corners = _finite(frame.extent)
    if corners.shape not in ((2, 2), (2, 3)) or not (corners[0] < corners[1]).all():
        given = "" if frame.extent is None else f", not {frame.extent!r}"
        raise InputError(
            f"{path} is read as an image. Set extent to its outer corners in the mesh's "
            f"coordinates, [[x_min, y_min], [x_max, y_max]]{given}."
        )
    if dimension not in (None, corners.shape[1]):
        raise InputError(f"extent has {corners.shape[1]} axes, but the mesh is {dimension}-D.")
    if frame.origin not in (None, "upper", "lower"):
        raise InputError(f'origin must be "upper" or "lower", not {frame.origin!r}.')
    return corners


def _channels(name: object, pixels: np.ma.MaskedArray, axes: int) -> list[np.ma.MaskedArray]:
    if pixels.ndim == axes and pixels.size:
        return [pixels]
    if pixels.ndim == axes + 1 and pixels.size:
        if pixels.shape[-1] <= _MOST_CHANNELS:
            return [pixels[..., index] for index in range(pixels.shape[-1])]
        if len(pixels) <= _MOST_CHANNELS:
            return list(pixels)
    raise InputError(
        f"{name} has the shape {pixels.shape}, but extent has {axes} axes. It needs as many, and "
        f"perhaps a first or last one for up to {_MOST_CHANNELS} channels."
    )


def _named_channels(
    path: Path, pixels: np.ma.MaskedArray, axes: int, *, is_chosen: bool
) -> dict[str, np.ma.MaskedArray]:
    channels = _channels(path, pixels, axes)
    if len(channels) == 3 and path.suffix.lower() in SUFFIXES and not is_chosen:
        if all(np.array_equal(channels[0].data, other.data) for other in channels):
            channels = channels[:1]  # Grey, saved in colour.
        elif pixels.dtype == np.uint8:
            raise InputError(
                f"{path} is in colour, and a colour map does not tell the measured values. Save "
                "those as a grey or floating-point image. If the channels are measured "
                "components, set columns.value to their numbers, such as [1, 2]."
            )
    if len(channels) == 1:
        return {path.name: channels[0]}
    return {f"{path.name}:{number}": own for number, own in enumerate(channels, 1)}


def _inside(mask: FilePath | ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if mask is None:
        return np.ones(shape, dtype=bool)
    given = read_pixels(Path(mask), None, {}) if isinstance(mask, str | os.PathLike) else mask
    pixels = np.ma.asarray(given)
    if pixels.dtype.kind not in "biuf":
        raise InputError("mask must be a file, or an array of numbers or truth values.")
    channels = _channels("mask", pixels, len(shape))
    inside = np.any([np.nan_to_num(own.filled(0)) != 0 for own in channels], axis=0)
    if inside.shape != shape:
        raise InputError(f"mask has the shape {inside.shape}, but the image has {shape}.")
    if not inside.any():
        raise InputError("mask is 0 everywhere. It must be other than 0 at the pixels to use.")
    return inside


def _per_component(name: str, value: ArrayLike | None, default: float, count: int) -> np.ndarray:
    numbers = _finite(default if value is None else value)
    if numbers.shape not in ((), (1,), (count,)) or (name == "scale" and not numbers.all()):
        raise InputError(
            f"{name} must be a number{' other than 0' * (name == 'scale')}, or one for each of "
            f"the {count} components, not {value!r}."
        )
    return np.broadcast_to(numbers, count)


def _centres(corners: np.ndarray, inside: np.ndarray, origin: str | None) -> list[np.ndarray]:
    """Return the pixels' coordinates. The array's last axis is x, and the one before it y."""
    indices, sizes = np.nonzero(inside)[::-1], inside.shape[::-1]
    shares = [(index + 0.5) / size for index, size in zip(indices, sizes, strict=True)]
    if origin != "lower":
        shares[1] = 1 - shares[1]
    return [low + (high - low) * s for low, high, s in zip(*corners, shares, strict=True)]


def image_table(paths: list[Path], frame: ImageFrame, options: ReadOptions) -> LongTable:
    """Return a row for each pixel inside the mask. The files' channels are the components."""
    corners, source = _corners(paths[0], frame, options.dimension), ", ".join(map(str, paths))
    if set(options.choices) - {"value"}:
        raise InputError(f"{source} is an image, so columns can only choose its value's channels.")
    channels: list[tuple[str, np.ma.MaskedArray]] = []
    for path in paths:
        pixels = read_pixels(path, options.sheet, options.text)
        is_chosen = "value" in options.choices
        channels += _named_channels(path, pixels, corners.shape[1], is_chosen=is_chosen).items()
    if len(shapes := {own.shape for _, own in channels}) > 1:
        raise InputError(f"{source} differ in size: {' and '.join(map(str, sorted(shapes)))}.")
    inside = _inside(frame.mask, shapes.pop())
    inside &= ~np.any([np.ma.getmaskarray(own) for _, own in channels], axis=0)
    stored = [Column(i, n, n, "", own.data[inside]) for i, (n, own) in enumerate(channels, 1)]
    table = Table(source, stored, np.flatnonzero(inside) + 1)
    parts = [table.column(key) for key in keys_of(options.choices.get("value"))] or stored
    if len(parts) > len(AXES):
        raise InputError(f"{source} has {len(parts)} channels. Set columns.value to up to three.")
    if frame.scale is None and any(np.asarray(part.cells).dtype.kind != "f" for part in parts):
        raise InputError(
            f"{source} holds whole numbers. Set scale to the value of one grey level, and offset "
            "to that of level 0. If they are the readings themselves, set scale to 1."
        )
    scales = _per_component("scale", frame.scale, 1.0, len(parts))
    offsets = _per_component("offset", frame.offset, 0.0, len(parts))
    long = LongTable(table, {"value": [part.position for part in parts]}, may_have_codes=False)
    for part, scale, offset in zip(parts, scales, offsets, strict=True):
        # Codes are those of the stored numbers, and would not be recognised once scaled.
        levels, _, doubtful = without_codes(table.numbers(part), options.codes)
        if doubtful.any():
            long.warnings.append(
                f"{source}: {doubtful.sum()} pixels of {levels[doubtful][0]:g} are kept, but may "
                "be saturated or missing. If they are, set missing to that number."
            )
        long.add(replace(part, cells=offset + scale * levels))
    long.add_coordinates(_centres(corners, inside, frame.origin), "extent")
    return long
