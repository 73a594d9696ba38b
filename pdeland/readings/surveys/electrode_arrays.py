"""The usual orders of readings along a line of electrodes."""

from pdeland.errors import InputError
from pdeland.spaces.base import Array

import numpy as np

ARRAYS = ("dipole-dipole", "wenner", "schlumberger")
# Beyond this many dipole lengths between the pairs, a real voltage drowns in noise.
_WIDEST = 6


def array_of(name: str, count: int) -> Array:
    """Return a, b, m and n for each reading of one of `ARRAYS` on `count` electrodes."""
    lengths, gaps = [2**k for k in range(count.bit_length())], range(1, _WIDEST + 1)
    if name == "wenner":
        shapes = [(0, 3 * a, a, 2 * a) for a in range(1, count)]
    elif name == "schlumberger":
        shapes = [(0, (2 * n + 1) * a, n * a, (n + 1) * a) for a in lengths for n in gaps]
    else:
        shapes = [(a, 0, (n + 1) * a, (n + 2) * a) for a in lengths for n in gaps]
    rows = [first + np.array(own) for own in shapes for first in range(1, count + 1 - max(own))]
    if not rows:
        raise InputError(f"A {name} array needs at least 4 electrodes, and there are {count}.")
    return np.array(rows)
