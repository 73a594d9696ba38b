"""The section of a long body, such as a trunk or a column, with electrodes around it."""

from pathlib import Path

from pdeland.meshes.formats.mesh_file import CellBlock, MeshFile
from pdeland.meshes.generators.tank import divided, unit_disc
from pdeland.meshes.limits import require_affordable
from pdeland.meshes.loading.conversion import assemble
from pdeland.meshes.serial import SerialMesh
from pdeland.meshes.shapes import TRIANGLE
from pdeland.spaces.base import Array

import numpy as np

_CELLS_A_GAP, _CELLS_A_RADIUS = 8, 14
# Seen from its middle, a ring has no wider gap than this angle, and its radii vary by this factor
# at most. Its widest gap is at most this many times the usual one.
_WIDEST_ANGLE, _MOST_UNROUND, _MOST_UNEVEN = 0.3 * np.pi, 2.5, 2.5


def _about_middle(points: Array) -> tuple[Array, Array]:
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return middle, (points - middle) @ [1, 1j]


def is_ring(points: Array) -> bool:
    """Tell whether points in a plane go once around their middle, in the order given."""
    places = _about_middle(points)[1]
    radii, following = np.abs(places), np.roll(places, -1)
    if not 0 < radii.max() <= _MOST_UNROUND * radii.min():
        return False
    turns, gaps = np.angle(following / places), np.abs(following - places)
    turns *= np.sign(turns.sum())
    is_once_around = turns.min() > 0 and turns.sum() < 3 * np.pi and turns.max() < _WIDEST_ANGLE
    return bool(is_once_around and gaps.max() <= _MOST_UNEVEN * np.median(gaps))


def mesh_trunk(electrodes: Array, refine: int = 0) -> SerialMesh:
    """Mesh the inside of a smooth outline through a ring of electrodes, which become vertices."""
    from scipy.interpolate import CubicSpline

    middle, places = _about_middle(electrodes)
    places = places[np.argsort(np.angle(places))]
    angles = np.append(np.angle(places), np.angle(places[0]) + 2 * np.pi)
    outline = CubicSpline(angles, np.log(np.abs([*places, places[0]])), bc_type="periodic")
    require_affordable(3000 + 100 * len(places), 3, 2, refine)
    size, inner = 2 * np.pi / len(places) / _CELLS_A_GAP, 1 / _CELLS_A_RADIUS
    size, inner = min(size, inner) / 2**refine, inner / 2**refine
    disc, cells = unit_disc(divided(angles, size)[:-1], size, inner)
    nodes = disc * np.exp(outline(np.angle(disc)))
    points = middle + np.column_stack([nodes.real, nodes.imag])
    return assemble(MeshFile(Path("The body's mesh"), points, [CellBlock(TRIANGLE, cells)]))
