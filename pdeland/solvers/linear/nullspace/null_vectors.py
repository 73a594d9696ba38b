"""Finding the constants and rigid motions that a matrix leaves free. Everything is collective."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pdeland._compat import is_real
from pdeland.solvers.forms.state import State
from pdeland.solvers.linear.matrix_products import MatrixProducts
from pdeland.solvers.petsc_arrays import rows_of
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank, reduced
from pdeland.spaces.layout import Layout, bounding_box

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

# A row of A z that is this far below the size of its terms is their rounding error.
ROUNDING = 1e-14
# Modes that differ by less than this are the same, as a rotation of a line about itself is none.
_DISTINCT = 1e-8
# More pieces than this are cells that a field does not couple, and not bodies.
_MOST_PIECES = 1000


@dataclass(frozen=True)
class RigidBodyModes:
    """What one field might be free to do.

    Attributes:
        rows: One state for each mode, with entries up to about 1.
        field: 1 on the field's entries, and 0 elsewhere.
        rounding: Their relative error, which is large on a mesh far from the origin.
    """

    rows: Array
    field: Array
    rounding: float


def _modes_at(points: Array, components: int, *, rotates: bool) -> Array:
    """Return the values of constants and rotations, by mode, point and component."""
    planes = list(itertools.combinations(range(components), 2)) if rotates else []
    values = np.zeros((components + len(planes), len(points), components))
    values[:components] = np.eye(components)[:, None]
    for rotation, (i, j) in zip(values[components:], planes, strict=True):
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
    return values


def _modes_in(space: fem.FunctionSpace) -> tuple[Array, float]:
    """Return the owned entries of each mode, and their rounding error."""
    layout, geometry = Layout.of(space), space.mesh.geometry
    rotates = geometry.dim > 1 and tuple(space.value_shape) == (geometry.dim,)
    if is_real(space) or (layout.has_points and not rotates):
        return np.tile(np.eye(layout.block_size), layout.index_map.size_local), ROUNDING
    low, high = (corner[: geometry.dim] for corner in bounding_box(space.mesh))
    centre, radius = (low + high) / 2, (high - low).max() / 2
    rounding = ROUNDING * (1 + np.abs(centre).max() / radius)
    if layout.has_points:
        values = _modes_at((layout.coordinates - centre) / radius, geometry.dim, rotates=True)
        return values.reshape(len(values), layout.owned_size), rounding

    def at(x: Array) -> Array:
        return _modes_at((x[: geometry.dim].T - centre) / radius, space.value_size, rotates=rotates)

    function, rows = fem.Function(space), []
    for index in range(len(at(np.zeros((3, 0))))):
        function.interpolate(lambda x, index=index: at(x)[index].T)
        rows.append(function.x.array[: layout.owned_size].copy())
    return np.array(rows) / reduced(layout.comm, np.abs(rows).max(initial=0), MPI.MAX), rounding


def _leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.ufl_element().is_mixed:
        yield space
        return
    for index in range(space.num_sub_spaces):
        yield from _leaves(space.sub(index))


def rigid_body_modes(state: State) -> list[RigidBodyModes]:
    """Return the constants and rigid motions of each field of a state."""
    found = []
    for layout, block in zip(state.layouts, state.slices, strict=True):
        for space in _leaves(layout.space):
            entries: Array | slice = block
            if space is not layout.space:
                space, local = space.collapse()
                entries = block.start + np.ravel(local)[: Layout.of(space).owned_size]
            values, rounding = _modes_in(space)
            rows, field = np.zeros((len(values), state.size)), np.zeros(state.size)
            rows[:, entries], field[entries] = values, 1
            found.append(RigidBodyModes(rows, field, rounding))
    return found


def triangle(rows: Array, comm: MPI.Comm) -> Array:
    """Return a small R with ‖R a‖ = ‖a · rows‖. A Gram matrix would lose half of the digits."""
    if len(rows) == 1:
        return np.sqrt([[reduced(comm, rows[0] @ rows[0])]])
    shares = comm.allgather(np.linalg.qr(rows.T, mode="r") if rows.size else rows.T)
    return np.linalg.qr(np.vstack([*shares, np.zeros((len(rows), len(rows)))]), mode="r")


def _combinations(rows: Array, limit: float, comm: MPI.Comm) -> tuple[Array, Array]:
    """Return the unit combinations of the rows whose norm is at most `limit`, and the others."""
    if not len(rows):
        return np.zeros((0, 0)), np.zeros((0, 0))
    if len(rows) == 1:  # A scalar field's constant, which is tried for every new matrix.
        one, is_small = np.ones((1, 1)), triangle(rows, comm)[0, 0] <= limit
        return (one, one[:0]) if is_small else (one[:0], one)
    # Rank 0 decides, so that no rounding can set the ranks at odds.
    _, norms, combinations = comm.bcast(np.linalg.svd(triangle(rows, comm)))
    return combinations[norms <= limit], combinations[norms > limit]


def unconstrained(modes: RigidBodyModes, state: State) -> RigidBodyModes:
    """Keep the modes that leave the Dirichlet entries alone."""
    allowed = _combinations(modes.rows[:, state.fixed], _DISTINCT, state.comm)[0]
    return RigidBodyModes(allowed @ modes.rows, modes.field, modes.rounding)


def pieces_of(matrix: PETSc.Mat, state: State) -> list[Array]:
    """Return a mask for each set of free entries that the matrix does not couple to others."""
    from scipy.sparse.csgraph import connected_components

    comm, (start, end) = state.comm, matrix.getOwnershipRange()
    graph, free = rows_of(matrix), state.freed(np.ones(state.size)) > 0
    rows = np.repeat(np.arange(state.size, dtype=np.int32), np.diff(graph.indptr))
    columns, inside = graph.indices, (start <= graph.indices) & (graph.indices < end)

    def components(links: sp.sparray) -> Array:
        return (
            connected_components(links, directed=False)[1] if links.shape[0] else np.zeros(0, int)
        )

    # A link to a fixed entry, or to another rank, becomes one from its row to itself.
    ends = np.where(inside, columns - start, rows)
    ends = np.where(free[rows] & free[ends], ends, rows)
    local = components(sp.csr_array((graph.data, ends, graph.indptr), shape=(state.size,) * 2))
    distinct, local[free] = np.unique(local[free], return_inverse=True)
    counts = comm.allgather(len(distinct))
    labels = np.where(free, local + sum(counts[: comm.rank]), -1)
    outward = np.unique([labels[rows[~inside]], columns[~inside]], axis=1)
    sources, targets = np.hstack(comm.allgather(outward))
    ours = (start <= targets) & (targets < end)
    links = np.hstack(comm.allgather([sources[ours], labels[targets[ours] - start]]))
    links = links[:, (links >= 0).all(axis=0)]
    merged = components(
        sp.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(sum(counts),) * 2)
    )
    count = merged.max(initial=0) + 1
    if count == 1 or count > _MOST_PIECES:
        return [free]
    return [free & (merged[labels] == piece) for piece in range(count)]


def null_vectors_among(
    products: MatrixProducts,
    fields: Sequence[RigidBodyModes],
    pieces: Sequence[Array],
    *,
    transpose: bool = False,
) -> Array:
    """Return orthonormal rows that span the pieces' modes which the matrix maps to zero."""
    state = products.state
    comm, free = state.comm, state.freed(np.ones(state.size))
    vectors: list[Array] = []
    for modes in fields:
        rows = modes.rows * free
        sizes = products.magnitudes(modes.field * free, transpose=transpose)
        scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        images = np.array([scale * products.multiply(row, transpose=transpose) for row in rows])
        for piece in pieces:
            root = np.sqrt(reduced(comm, int(np.count_nonzero((sizes != 0) & piece))))
            distinct = _combinations(rows * piece, _DISTINCT * root, comm)[1]
            if not len(distinct):
                continue
            null = _combinations(np.dot(distinct, images * piece), modes.rounding * root, comm)[0]
            if len(null):
                found = (null @ distinct @ rows) * piece
                vectors.extend(np.linalg.inv(triangle(found, comm)).T @ found)
    return np.reshape(vectors, (len(vectors), state.size))


def is_null(
    products: MatrixProducts, vector: Array, rounding: float, *, transpose: bool = False
) -> bool:
    """Tell whether every entry of A z is within `rounding` of the size of its terms."""
    state, envelope = products.state, np.zeros_like(vector)
    for entries in state.fields:
        envelope[entries] = reduced(state.comm, np.abs(vector[entries]).max(initial=0), MPI.MAX)
    image = products.multiply(vector, transpose=transpose)
    sizes = products.magnitudes(envelope, transpose=transpose)
    return not on_any_rank(state.comm, not (np.abs(image) <= rounding * sizes).all())
