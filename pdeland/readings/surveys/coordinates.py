"""From a file's coordinates to those of a profile or of a 3-D survey."""

from pdeland.errors import InputError
from pdeland.meshes.generators.trunk import is_ring
from pdeland.readings.surveys.columns import Columns
from pdeland.spaces.base import Array

import numpy as np

# A line counts as a profile if straightening it changes the distances within the readings by no
# more than this, in the root mean square and at most. A survey by GPS makes any line wobble.
_USUAL_DISTORTION, _MOST_DISTORTION = 0.02, 0.1
# A ring of electrodes that is at most so many metres across stands on a body and not on the ground.
_WIDEST_BODY = 3.0

type ByAxis = dict[str, Array]


def coordinates(columns: Columns, prefix: str = "") -> ByAxis:
    """Return those of x, y and z that the table has. A depth counts down from z."""
    found = {axis: columns[prefix + axis] for axis in "xyz" if prefix + axis in columns}
    if "x" not in found:
        raise InputError(
            f"{columns.table.source} has no column {prefix}x. Its columns are: "
            f"{columns.table.listing()}."
        )
    if not prefix:
        for axis, values in found.items():
            columns.refuse(axis, np.isnan(values), "is not a coordinate. Fill it in.")
        if "depth" in columns:
            columns.refuse("depth", np.isnan(columns["depth"]), "is not a depth. Fill it in.")
            found["z"] = found.get("z", 0.0) - np.abs(columns["depth"])
    return found


def _is_section(x: Array, y: Array) -> bool:
    """Tell whether y is an elevation, as in many files of profiles, rather than a map's axis."""
    order = np.argsort(x)
    is_line = (np.abs(np.diff(y[order])) <= 2 * np.diff(x[order])).all()
    columns = len(np.unique(x))
    has_boreholes = y.max() <= 0 and columns * len(np.unique(y)) > len(x) * (columns > 4)
    return bool(is_line or has_boreholes)


def _y_points_up(
    points: Array, surface: Array, has_z: bool, dimension: int | None, notes: list[str]
) -> bool:
    x, y, z = points.T
    if z.any() or surface[:, 2].any():
        return False
    if np.ptp(y) and (dimension == 2 or _is_section(x, y)):
        notes.append("y was taken for the elevation. If it is a map's axis, set dimension to 3.")
        return True
    return not np.ptp(y) and (not has_z or bool(surface[:, 1].any()))


def _along_line(plan: Array, others: Array) -> tuple[Array, Array]:
    """Return the distance along the line of the electrodes, for them and for other points."""
    for axis in (0, 1):
        if not np.ptp(plan[:, 1 - axis]):
            return plan[:, axis], others[:, axis]
    direction = np.linalg.svd(plan - plan.mean(axis=0), full_matrices=False)[2][0]
    direction *= np.sign((plan[-1] - plan[0]) @ direction) or 1.0
    straight = plan @ direction
    order = np.argsort(straight, kind="stable")
    along = np.empty(len(plan))
    along[order] = np.append(0, np.linalg.norm(np.diff(plan[order], axis=0), axis=1).cumsum())
    wanted = others @ direction
    return along, wanted + np.interp(wanted, straight[order], (along - straight)[order])


def _distortion(points: Array, straightened: Array, abmn: Array) -> tuple[float, float]:
    """Return by what share the distances within readings change: usually, and at most."""
    pairs = abmn[:, [[0, 2], [0, 3], [1, 2], [1, 3], [0, 1], [2, 3]]].reshape(-1, 2)
    first, second = pairs[(pairs > 0).all(axis=1)].T - 1
    true, new = (np.linalg.norm(p[first] - p[second], axis=1) for p in (points, straightened))
    changes = np.append(np.abs(new[true > 0] / true[true > 0] - 1), 0.0)
    return float(np.sqrt(np.mean(changes**2))), float(changes.max())


def around_body(
    electrodes: ByAxis, abmn: Array, dimension: int | None, notes: list[str]
) -> Array | None:
    """Return the electrodes in the section of a body such as a trunk, if they surround one."""
    varying = [values for values in electrodes.values() if np.ptp(values)]
    if dimension == 3 or len(varying) != 2 or not abmn.all():
        return None
    points = np.column_stack(varying)
    if not is_ring(points) or (dimension is None and np.ptp(points, axis=0).max() > _WIDEST_BODY):
        return None
    notes.append(
        "The electrodes form a ring, so they were taken to surround a long body such as a trunk. "
        "If they stand on the ground, set dimension to 3. If they are buried, set surface."
    )
    return points


def arranged(
    electrodes: ByAxis, terrain: ByAxis | None, abmn: Array, dimension: int | None, notes: list[str]
) -> tuple[Array, Array | None]:
    """Return the electrodes and the topography, with two columns for a profile or else three."""
    points, surface = (
        np.column_stack([own.get(axis, 0 * own["x"]) for axis in "xyz"])
        for own in (electrodes, terrain or {"x": np.empty(0)})
    )
    if dimension != 3:
        if _y_points_up(points, surface, "z" in electrodes, dimension, notes):
            points, surface = points[:, [0, 2, 1]], surface[:, [0, 2, 1]]
        along, others = _along_line(points[:, :2], surface[:, :2])
        profile = np.column_stack([along, points[:, 2]])
        usual, distortion = _distortion(points, profile, abmn)
        is_on_line = np.ptp(along) <= 1.2 * np.linalg.norm(np.ptp(points[:, :2], axis=0))
        is_straight = is_on_line and usual <= _USUAL_DISTORTION and distortion <= _MOST_DISTORTION
        if dimension == 2 or is_straight:
            if np.ptp(points[:, :2], axis=0).all():
                notes.append(
                    "x is the distance along the line of the electrodes. Straightening it changed "
                    f"distances by up to {distortion:.1%}."
                )
            points, surface = profile, np.column_stack([others, surface[:, 2]])
        elif is_on_line:
            notes.append(
                "The line of the electrodes bends, so it is modelled in 3-D. For a profile, set "
                f"dimension to 2, which changes distances by up to {distortion:.0%}."
            )
        elif "z" not in electrodes:
            notes.append(
                "x and y were taken for a map's axes on level ground. For boreholes, or around a "
                "body such as a trunk, set dimension to 2."
            )
    return points, surface if len(surface) else None
