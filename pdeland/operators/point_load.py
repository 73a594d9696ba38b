"""Point sources and point forces, as terms of a residual."""

from collections.abc import Sequence

from pdeland.errors import InputError
from pdeland.operators.observation.point_location import locate
from pdeland.solvers.forms.snapshots import shared
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import has_type

type Strength = npt.ArrayLike | ufl.core.expr.Expr | Sequence[float | ufl.core.expr.Expr]


def _orthonormal_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """Polynomials in each cell, in a basis that is orthonormal on the reference cell."""
    legendre = basix.LagrangeVariant.legendre
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, lagrange_variant=legendre)
    key = "orthonormal", id(mesh), degree
    return shared(mesh.comm, key, lambda: fem.functionspace(mesh, element))


def _symbolic(strength: Strength) -> ufl.core.expr.Expr | None:
    """Return the strength as a UFL expression, unless it is plain numbers."""
    if isinstance(strength, list | tuple) and any(_symbolic(s) is not None for s in strength):
        parts = [(given, _symbolic(given)) for given in strength]
        return ufl.as_tensor([np.asarray(g).tolist() if s is None else s for g, s in parts])
    return strength if isinstance(strength, ufl.core.expr.Expr) else None


def point_load(
    test: ufl.core.expr.Expr, points: npt.ArrayLike, strength: Strength = 1.0
) -> ufl.Form:
    """Return the form Σᵢ strengthᵢ · test(pointᵢ), to subtract from a residual.

    It is exact on every kind of cell. A point just outside the mesh is moved onto it.

    Args:
        test: The test function, or a part of it. For a vector, the strength is a force.
        points: One point, or one row a point, the same on every rank.
        strength: One for all points, or one for each: numbers, or expressions of Constants. Those
            may be unknowns, or change in time.
    """
    arguments = extract_arguments(test) if isinstance(test, ufl.core.expr.Expr) else []
    if len(arguments) != 1 or extract_coefficients(test):
        raise InputError(
            "point_load needs the test function, or a part of it, and then the points."
        )
    mesh = arguments[0].ufl_function_space().mesh
    degree = arguments[0].ufl_element().embedded_superdegree
    places = real_array(points, "points")
    is_single = places.ndim == 0 or (places.ndim == 1 and mesh.geometry.dim > 1)
    found = locate(mesh, places.reshape(1, -1) if is_single else places)
    space = _orthonormal_space(mesh, degree)
    # A polynomial with these coefficients integrates any other to its value at the point.
    values = space.ufl_element().basix_element.tabulate(0, found.reference)[0, :, :, 0]

    def delta(weights: Array) -> fem.Function:
        function = fem.Function(space, name="point_load")
        np.add.at(
            function.x.array, space.dofmap.list[found.cells], weights[found.rows, None] * values
        )
        function.x.scatter_forward()
        return function

    symbolic, shape = _symbolic(strength), test.ufl_shape
    numbers = real_array(strength, "strength") if symbolic is None else np.zeros(symbolic.ufl_shape)
    if numbers.shape not in (shape, (found.count, *shape)) or not np.isfinite(numbers).all():
        raise InputError(
            f"strength must be finite, and of shape {shape} for all points or "
            f"{(found.count, *shape)} for each, but its shape is {numbers.shape}."
        )
    if symbolic is None:
        each = np.broadcast_to(numbers, (found.count, *shape))
        parts = [delta(each[:, *i]) * test[i] for i in np.ndindex(shape)]
    elif extract_coefficients(symbolic) or has_type(symbolic, ufl.classes.GeometricQuantity):
        raise InputError("A point load's strength cannot vary in space. Write it in Constants.")
    elif numbers.shape == shape:
        parts = [delta(np.ones(found.count)) * ufl.inner(symbolic, test)]
    else:
        units = np.eye(found.count)
        parts = [delta(unit) * ufl.inner(symbolic[i, ...], test) for i, unit in enumerate(units)]
    on_reference_cell = ufl.dx(mesh, degree=2 * degree)
    return sum(parts[1:], parts[0]) / abs(ufl.JacobianDeterminant(mesh)) * on_reference_cell
