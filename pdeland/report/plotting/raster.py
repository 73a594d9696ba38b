"""Sampling a fine mesh's triangles at pixels, which is far quicker than drawing each of them."""

from pdeland.spaces.base import Array

import numpy as np

# A pixel on the edge between two triangles must not be lost to rounding.
_SLACK = 1e-9


class Pixels:
    """The triangle under each pixel's centre, and the weights of its corners there.

    Args:
        corners: By triangle, corner and axis.
        count: The pixels along the longer side.

    Attributes:
        extent: The left, right, bottom and top of the picture.
    """

    def __init__(self, corners: Array, count: int) -> None:
        lows = np.minimum(np.minimum(corners[:, 0], corners[:, 1]), corners[:, 2])
        highs = np.maximum(np.maximum(corners[:, 0], corners[:, 1]), corners[:, 2])
        low, high = lows.min(axis=0), highs.max(axis=0)
        self.extent = low[0], high[0], low[1], high[1]
        self._shape = np.ceil(count * (high - low) / (high - low).max()).astype(int)
        pitch = (high - low) / self._shape
        first = np.ceil((lows - low) / pitch - 0.5 - _SLACK).astype(int)
        spans = np.floor((highs - low) / pitch + 0.5 + _SLACK).astype(int) - first
        # Try each pixel in each triangle's bounding box.
        sizes = spans[:, 0] * spans[:, 1]
        owners = np.repeat(np.arange(len(corners)), sizes)
        within = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
        places = first[owners] + np.column_stack(np.divmod(within, spans[owners, 1]))
        x, y = (corners[owners] - (low + (places + 0.5) * pitch)[:, None]).T
        areas = x[[1, 2, 0]] * y[[2, 0, 1]] - x[[2, 0, 1]] * y[[1, 2, 0]]
        with np.errstate(divide="ignore", invalid="ignore"):  # A cut may leave flat triangles.
            weights = areas / areas.sum(axis=0)
        inside = (weights >= -_SLACK).all(axis=0) & np.isfinite(weights).all(axis=0)
        self._owners, self._places = owners[inside], places[inside]
        self._weights = weights.T[inside]

    def image(self, values: Array) -> Array:
        """Return the rows of pixels, from the bottom up, for these values. NaN is outside."""
        image = np.full(self._shape, np.nan)
        image[*self._places.T] = np.einsum("ij,ij->i", values[self._owners], self._weights)
        return image.T
