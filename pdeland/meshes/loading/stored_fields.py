"""Scalar fields that are stored with a mesh."""

from pdeland.errors import InputError
from pdeland.files.text import FilePath
from pdeland.meshes.distribution import create_mesh
from pdeland.meshes.formats import read_mesh_file
from pdeland.meshes.loading.conversion import assemble
from pdeland.meshes.serial import SerialMesh
from pdeland.operators.observation.point_location import PointsOutsideError, locate
from pdeland.spaces.collective import from_root, shared_errors

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

# A basis function below this is rounding: the point is on a node, an edge or a face.
_NEGLIGIBLE_WEIGHT = 1e-11


def _read_field(path: FilePath, name: str | None) -> tuple[str, SerialMesh]:
    file = read_mesh_file(path)
    return file.choose_field(name, "name"), assemble(file)


def evaluate_field_file(
    path: FilePath, points: ArrayLike, *, name: str | None = None, comm: MPI.Comm = MPI.COMM_SELF
) -> np.ndarray:
    """Evaluate a scalar point or cell field of a VTU or XDMF file.

    Args:
        path: The file.
        points: A row of coordinates for each point. One just outside is moved onto the mesh.
        name: The field, if the file has several.
        comm: The ranks that call this, each with its own points. Only the first reads the file.

    Returns:
        A value for each point. At the file's own nodes these are the stored values, exactly.

    Raises:
        InputError: The file is damaged, the field is unknown or not finite, or, as
            `PointsOutsideError`, some points are far outside the file's mesh.
    """
    name, serial = from_root(comm, lambda: _read_field(path, name))
    with shared_errors(comm):
        return _evaluate(serial, name, points, path)


def _evaluate(serial: SerialMesh, name: str, points: ArrayLike, path: FilePath) -> np.ndarray:
    if np.size(points) == 0:
        return np.empty(0)
    mesh = create_mesh(serial, serial.shape, serial.degree, len(serial.cells), MPI.COMM_SELF)
    try:
        location = locate(mesh, points)
    except PointsOutsideError as error:
        raise PointsOutsideError(f"{path} does not cover the points. {error}", error.rows) from None
    cells = np.asarray(mesh.topology.original_cell_index)[location.cells]
    values = np.empty(location.count)
    if name in serial.point_fields:
        weights = serial.shape.basis(serial.degree, location.reference)[0]
        weights[np.abs(weights) < _NEGLIGIBLE_WEIGHT] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        nodal = np.where(weights != 0, serial.point_fields[name][serial.cells[cells]], 0)
        values[location.rows] = np.einsum("pn,pn->p", weights, nodal)
    else:
        values[location.rows] = serial.cell_fields[name][cells]
    if not np.isfinite(values).all():
        first = np.asarray(points)[~np.isfinite(values)][0].tolist()
        raise InputError(f'{path}: "{name}" is NaN or infinite at {first}. Give it a value there.')
    return values
