"""UFL expressions at scattered points.

`fem.Expression` compiles its reference points into the code, so it would need one compilation for
each sensor. Here UFL lowers the expression to the reference cell, and NumPy evaluates that.
"""

import operator
from collections.abc import Callable, Hashable, Mapping

from pdeland._compat import cell_nodes, handler_name
from pdeland.errors import InputError
from pdeland.solvers.forms.snapshots import Values
from pdeland.spaces.base import Array
from pdeland.spaces.fields import cell_entries, local_size

import basix
import numpy as np
import scipy.sparse as sp
import scipy.special
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.finiteelement import AbstractFiniteElement

type Component = tuple[int, ...]
type Numbers = Array | float

# By UFL's name for the node.
_OPERATIONS: dict[str, Callable[..., Numbers]] = {
    "sum": operator.add,
    "product": operator.mul,
    "division": np.divide,
    "power": np.float_power,
    "ln": np.log,
    "min_value": np.minimum,
    "max_value": np.maximum,
    "and_condition": np.logical_and,
    "or_condition": np.logical_or,
    "not_condition": np.logical_not,
    "erf": scipy.special.erf,
    **{name: getattr(operator, name) for name in ("abs", "eq", "ne", "lt", "le", "gt", "ge")},
    **{n: getattr(np, n) for n in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan", "tan2")},
    **{"bessel_" + kind: getattr(scipy.special, kind + "v") for kind in "jyik"},
}


def on_reference_cell(expression: Expr) -> Expr:
    """Write an expression in reference values and their derivatives, as FFCx does."""
    expression = apply_function_pullbacks(expand_derivatives(expression))
    for _ in range(2):  # The derivative of the geometry has geometry in it again.
        expression = apply_derivatives(apply_geometry_lowering(expression))
    return remove_complex_nodes(expression)


def _turn(element: basix.finite_element.FiniteElement, table: Array, turns: Array) -> None:
    """Orient the basis as each cell's edges and faces are. Mere permutations are in the dofmap."""
    if element.dof_transformations_are_permutations:
        return
    order = np.argsort(turns)
    kinds, starts = np.unique(turns[order], return_index=True)
    for turn, rows in zip(kinds, np.split(order, starts[1:]), strict=False):
        matrix = np.eye(element.dim)
        element.T_apply(matrix.reshape(-1), element.dim, int(turn))
        table[rows] = table[rows] @ matrix.T


def _basis(
    element: AbstractFiniteElement,
    component: int,
    orders: Component,
    points: Array,
    turns: Array | None = None,
) -> Array:
    """Return one derivative of one component of each basis function, a row for each point."""
    table = np.zeros((len(points), element.dim))
    if element.is_mixed:
        first = 0
        for part in element.sub_elements:
            if 0 <= component < part.reference_value_size:
                table[:, first : first + part.dim] = _basis(part, component, orders, points, turns)
            component, first = component - part.reference_value_size, first + part.dim
    elif element.sub_elements:
        scalar = element.sub_elements[0]
        table[:, component :: element.block_size] = _basis(scalar, 0, orders, points, turns)
    elif element.is_quadrature:
        raise InputError("A Function in a quadrature element has no values between its points.")
    else:
        derivatives = element.basix_element.tabulate(sum(orders), points)
        table[:] = derivatives[basix.index(*orders), :, :, component]
        if turns is not None:
            _turn(element.basix_element, table, turns)
    return table


class Points:
    """Points in this rank's cells, at which expressions from `on_reference_cell` are evaluated.

    Args:
        mesh: The mesh of the cells.
        cells: The local cell of each point.
        reference: Its coordinates in the reference cell.
        facets: The facet of that cell on which it lies, if normals are needed.
    """

    def __init__(
        self, mesh: Mesh, cells: Array, reference: Array, facets: Array | None = None
    ) -> None:
        self.mesh, self.cells, self.facets = mesh, cells, facets
        self._reference = np.ascontiguousarray(reference)
        self._tables: dict[Hashable, Array] = {}
        self._entries: dict[int, tuple[FunctionSpace, Array]] = {}

    def values(self, expression: Expr, values: Values) -> Array:
        """Return the components at the first point, then those at the second, and so on."""
        return self._components(expression, values, 1).ravel()

    def matrix(self, expression: Expr, values: Values, space: FunctionSpace) -> sp.csr_array:
        """Return the map from a local array to `values`, for an expression with one Argument."""
        columns = self.entries(space)
        table = self._components(expression, values, columns.shape[1])
        rows = table.shape[0] * table.shape[1]
        indices = np.broadcast_to(columns[:, None], table.shape).flatten()
        starts = np.arange(rows + 1, dtype=np.int32) * columns.shape[1]
        matrix = sp.csr_array((table.ravel(), indices, starts), shape=(rows, local_size(space)))
        matrix.eliminate_zeros()
        return matrix

    def _components(self, expression: Expr, values: Values, width: int) -> Array:
        components, evaluate = list(np.ndindex(expression.ufl_shape)), _Evaluation(self, values)
        table = np.empty((len(self.cells), len(components), width))
        with np.errstate(all="ignore"):  # The branch of a conditional that is not taken may fail.
            for number, component in enumerate(components):
                table[:, number] = evaluate(expression, component, {})
        return table

    def entries(self, space: FunctionSpace) -> Array:
        """Return the local entries of each point's cell."""
        if id(space) not in self._entries:
            self._entries[id(space)] = space, cell_entries(space)[self.cells]
        return self._entries[id(space)][1]

    def basis(self, space: FunctionSpace, component: int, orders: Component) -> Array:
        """Return what each of those entries adds to a reference value or its derivative."""
        key = space.ufl_element(), component, orders
        if key not in self._tables:
            if space.mesh.ufl_domain() != self.mesh.ufl_domain():
                raise InputError("The Functions in an observed expression must be on one mesh.")
            turns = None
            if space.element.needs_dof_transformations:
                turns = self.mesh.topology.get_cell_permutation_info()[self.cells]
            self._tables[key] = _basis(*key, self._reference, turns)
        return self._tables[key]

    def coordinate(self, axis: int, orders: Component) -> Array:
        """Return one coordinate of each point, or its derivative on the reference cell."""
        key = axis, orders
        if key not in self._tables:
            element, geometry = self.mesh.ufl_domain().ufl_coordinate_element(), self.mesh.geometry
            table = _basis(element.sub_elements[0], 0, orders, self._reference)
            nodes = geometry.x[cell_nodes(self.mesh)[self.cells], axis]
            self._tables[key] = np.sum(table * nodes, axis=1, keepdims=True)
        return self._tables[key]


class _Evaluation:
    """One component of a node: a number, or an array with a row for each point.

    The array has one column, or one for each basis function if the node has an Argument in it.
    """

    def __init__(self, points: Points, values: Values) -> None:
        self._points, self._values = points, values
        self._known: dict[Hashable, Numbers] = {}

    def __call__(self, node: Expr, component: Component, indices: Mapping[int, int]) -> Numbers:
        key = id(node), component, *(indices[i] for i in node.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._evaluate(node, component, indices)
        return self._known[key]

    def _evaluate(self, node: Expr, component: Component, indices: Mapping[int, int]) -> Numbers:
        parts, name = node.ufl_operands, handler_name(node)
        if name in _OPERATIONS:
            return _OPERATIONS[name](*(self(part, component, indices) for part in parts))
        if name == "indexed":
            chosen = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in parts[1]
            )
            return self(parts[0], tuple(chosen), indices)
        if name == "component_tensor":
            bound = dict(zip((i.count() for i in parts[1]), component, strict=True))
            return self(parts[0], (), {**indices, **bound})
        if name == "index_sum":
            index, count = parts[1][0].count(), node.dimension()
            return sum(self(parts[0], component, {**indices, index: k}) for k in range(count))
        if name == "list_tensor":
            return self(parts[component[0]], component[1:], indices)
        if name == "variable":
            return self(parts[0], component, indices)
        if name == "conditional":
            branches = (self(part, component, indices) for part in parts[1:])
            return np.where(self(parts[0], (), indices), *branches)
        return self._terminal(node, component)

    def _terminal(self, node: Expr, component: Component) -> Numbers:
        points, orders = self._points, [0] * self._points.mesh.topology.dim
        while isinstance(node, classes.ReferenceGrad):
            orders[component[-1]] += 1
            node, component = node.ufl_operands[0], component[:-1]
        if isinstance(node, classes.SpatialCoordinate):
            return points.coordinate(component[0], tuple(orders))
        if isinstance(node, classes.ReferenceValue):
            function = node.ufl_operands[0]
            space = function.ufl_function_space()
            flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
            table = points.basis(space, flat, tuple(orders))
            if extract_arguments(function):
                return table
            nodal = self._values[function][points.entries(space)]
            return np.einsum("pi,pi->p", table, nodal)[:, None]
        if isinstance(node, classes.Constant):
            return self._values[node][component]
        if isinstance(node, classes.ConstantValue):
            return float(node.evaluate((), {}, component, {}))
        if isinstance(node, classes.CellOrientation):
            return 1.0
        if isinstance(node, classes.ReferenceNormal) and points.facets is not None:
            normals = basix.cell.facet_outward_normals(points.mesh.basix_cell())
            return normals[points.facets, component[0], None]
        raise InputError(
            f"An expression with a {type(node).__name__} in it has no value at a point inside a "
            "cell. Write that quantity as a number or a Function, or integrate the expression in "
            "a FunctionalObservation."
        )
