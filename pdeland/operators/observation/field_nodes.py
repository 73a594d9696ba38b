"""The space that holds an observed expression as a field, and the points of its nodes."""

from pdeland._compat import is_real
from pdeland.errors import InputError
from pdeland.operators.observation.point_evaluation import Points
from pdeland.operators.observation.point_location import pull_back
from pdeland.solvers.forms.measures import numbers_of, tagged_entities
from pdeland.solvers.forms.subfunctions import is_view
from pdeland.spaces.base import Array
from pdeland.spaces.fields import L2Space, has_nodal_values
from pdeland.spaces.layout import unroll

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_submesh, exterior_facet_indices
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, has_type

_HIGHEST_DEGREE = 4  # UFL's estimate for what is no polynomial grows quickly, and gains little.


def _is_interpolatory(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    return (
        has_nodal_values(space)
        and not (is_real(space) or element.is_quadrature)
        and element.basix_element.interpolation_is_identity
    )


def _natural_space(expression: ufl.core.expr.Expr, mesh: Mesh) -> fem.FunctionSpace:
    """A Function's own space, or else the Lagrange space that holds a polynomial expression."""
    if isinstance(expression, fem.Function) and _is_interpolatory(expression.function_space):
        space = expression.function_space
        return space.collapse()[0] if is_view(expression) else space
    lowered = expand_derivatives(expression)
    degree = min(int(np.max(estimate_total_polynomial_degree(lowered))), _HIGHEST_DEGREE)
    is_continuous = all(
        f.ufl_element() in ufl.H1 for f in extract_coefficients(lowered)
    ) and not any(
        has_type(lowered, kind) for kind in (classes.Grad, classes.Condition, classes.FacetNormal)
    )
    family = "P" if is_continuous and degree else "DG"
    return fem.functionspace(mesh, (family, degree, *filter(None, [expression.ufl_shape])))


def _covered(mesh: Mesh, measure: ufl.Measure) -> Array:
    """Return a row for each cell that the measure integrates on, and for ds the cell's facet."""
    kind, topology = measure.integral_type(), mesh.topology
    if kind not in ("cell", "exterior_facet"):
        raise InputError(
            "An expression is observed as a field on dx or ds. On interior facets it has two "
            "values: integrate one of them in a FunctionalObservation."
        )
    if numbers_of(measure):
        tags = measure.subdomain_data()
        found = np.concatenate([tagged_entities(kind, tags, n) for n in numbers_of(measure)])
    elif kind == "cell":
        found = np.arange(topology.index_map(topology.dim).size_local)
    else:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = exterior_facet_indices(topology)
        found = fem.compute_integration_domains(fem.IntegralType[kind], topology, facets)
    return np.unique(found.reshape(-1, 1 if kind == "cell" else 2), axis=0).astype(np.int32)


def _averaging(data: L2Space, nodes: Array) -> sp.csr_array:
    """Map the components at some nodes, which may repeat, to this rank's share of their means."""
    space, layout = data.function_space, data.layout
    shape, size = space.value_shape, space.value_size
    # A symmetric tensor is stored as its lower triangle.
    stored = np.flatnonzero(np.tri(shape[0]) if space.ufl_element().is_symmetric else np.ones(size))
    rows = unroll(nodes, layout.block_size)
    columns = (np.arange(len(nodes))[:, None] * size + stored).ravel()
    counts = np.bincount(rows, minlength=layout.local_size).astype(float)
    shares = 1 / layout.with_ghosts(layout.accumulate(counts))[rows]
    return sp.csr_array((shares, (rows, columns)), shape=(layout.local_size, len(nodes) * size))


def nodes_for(
    expression: ufl.core.expr.Expr,
    mesh: Mesh,
    measure: ufl.Measure,
    space: fem.FunctionSpace | None,
) -> tuple[L2Space, Points, sp.csr_array]:
    """Return the data's space, where to evaluate, and the map from those values to the data."""
    covered = _covered(mesh, measure)
    if has_type(expression, classes.FacetNormal):
        if space is not None or covered.shape[1] == 1 or mesh.topology.dim == 1:
            raise InputError(
                "An expression with the normal is observed as a field on ds of a 2-D or 3-D mesh, "
                "without function_space. Or integrate it in a FunctionalObservation."
            )
        return _on_facets(expression, mesh, covered)
    space = _natural_space(expression, mesh) if space is None else space
    if not (
        space.mesh.ufl_domain() == mesh.ufl_domain()
        and not len(space.component())
        and _is_interpolatory(space)
        and tuple(space.value_shape) == expression.ufl_shape
    ):
        raise InputError(
            "function_space must be a Lagrange or DG space on the expression's mesh, "
            f"with values of shape {expression.ufl_shape}."
        )
    data, cells = L2Space(space, measure), np.unique(covered[:, 0])
    seen = data.layout.with_ghosts(data.counted.astype(float))[:: data.layout.block_size] > 0
    nodes = space.dofmap.list[cells]
    cell, place = np.nonzero(seen[nodes])
    points = Points(mesh, cells[cell], _node_points(space)[place])
    return data, points, _averaging(data, nodes[cell, place])


def _node_points(space: fem.FunctionSpace) -> Array:
    """Return the reference point of each of a cell's nodes, in the order of the dofmap."""
    element = space.ufl_element().basix_element
    return element.points[element.tabulate(0, element.points)[0, :, :, 0].argmax(axis=0)]


def _on_facets(
    expression: ufl.core.expr.Expr, mesh: Mesh, covered: Array
) -> tuple[L2Space, Points, sp.csr_array]:
    """A corner has a normal for each of its facets, so the data lives on a mesh of the facets."""
    dimension = mesh.topology.dim
    links = mesh.topology.connectivity(dimension, dimension - 1)
    facets = links.array[links.offsets[covered[:, 0]] + covered[:, 1]]
    boundary, to_parent = create_submesh(mesh, dimension - 1, np.sort(facets))[:2]
    space = _natural_space(expression, boundary)
    nodes = space.dofmap.list[to_parent.sub_topology_to_topology(facets, inverse=True)]
    cells, sides = np.repeat(covered, nodes.shape[1], axis=0).T
    reference = pull_back(mesh, cells, space.tabulate_dof_coordinates()[nodes.ravel()])[0]
    data = L2Space(space, ufl.dx(boundary))
    return data, Points(mesh, cells, reference, sides), _averaging(data, nodes.ravel())
