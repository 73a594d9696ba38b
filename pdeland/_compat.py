"""All that differs between the supported releases of DOLFINx, and all use of private names.

`dolfinx.cpp` counts as private. When DOLFINx or UFL changes, this is the file to mend.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pdeland._stack import release_of

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import EntityMap, Mesh
from mpi4py import MPI
from petsc4py import PETSc

_IS_0_10 = release_of(dolfinx.__version__) == (0, 10)
# DOLFINx hands out a condition's value without its Python wrapper.
_FUNCTIONS = fem.Function, cpp.fem.Function_float64, cpp.fem.Function_complex128


def _unwrapped(item: Any) -> Any:
    """DOLFINx hands out some objects without their Python wrapper, such as a condition's space."""
    return getattr(item, "_cpp_object", item)


def is_same(a: object, b: object) -> bool:
    """Tell whether two of DOLFINx's objects, wrapped or not, are one."""
    return _unwrapped(a) is _unwrapped(b)


def is_function(source: fem.Function | fem.Constant) -> bool:
    """Tell a Function, wrapped or not, from a Constant."""
    return isinstance(source, _FUNCTIONS)


def value_holder(source: fem.Function | fem.Constant) -> object:
    """Return what stores a Function's or a Constant's values. A Function's parts have the same."""
    return _unwrapped(source).x if is_function(source) else _unwrapped(source)


def contains(space: fem.FunctionSpace, part: fem.FunctionSpace) -> bool:
    """Tell whether `part`, wrapped or not, is this space or a subspace of it."""
    return _unwrapped(space).contains(_unwrapped(part))


def cell_nodes(mesh: Mesh) -> npt.NDArray[np.int32]:
    """Return each local cell's rows of `mesh.geometry.x`."""
    return mesh.geometry.dofmap if _IS_0_10 else mesh.geometry.dofmaps[0]


def coordinate_map(mesh: Mesh) -> fem.CoordinateElement:
    """Return the map from the reference cell to a cell with given nodes."""
    return mesh.geometry.cmap if _IS_0_10 else mesh.geometry.cmaps[0]


def partitioner_to_root(local_cells: int) -> Callable[..., object]:
    """Return a partitioner for `create_mesh` that gives every cell to rank 0."""
    destinations = dolfinx.graph.adjacencylist(np.zeros((local_cells, 1), dtype=np.int32))
    return lambda *_: _unwrapped(destinations)


def _smooth_dg0(cell: basix.CellType, shape: tuple[int, ...]) -> ufl.AbstractFiniteElement:
    """Return DG0, declared smooth, so that UFL asks for no side of an interior facet."""
    plain = basix.create_element(basix.ElementFamily.P, cell, 0, discontinuous=True)
    smooth = basix.SobolevSpace.HInf
    element = basix.ufl.custom_element(
        cell, (), plain.wcoeffs, plain.x, plain.M, 0, plain.map_type, smooth, False, 0, 0
    )
    return basix.ufl.blocked_element(element, shape) if shape else element


def real_space(mesh: Mesh, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """Return the space of functions with one value on the whole mesh. Rank 0 owns it."""
    if not _IS_0_10:
        return fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape))
    # 0.10 has no such element, but DG0 with one entry for all cells is the same.
    cellwise = fem.functionspace(mesh, _smooth_dg0(mesh.basix_cell(), shape))
    is_owner, size = mesh.comm.rank == 0, cellwise.dofmap.bs
    ghosts = np.zeros(0 if is_owner else 1, dtype=np.int64)
    index_map = cpp.common.IndexMap(mesh.comm, int(is_owner), ghosts, ghosts.astype(np.int32), 1201)
    cells = dolfinx.graph.adjacencylist(np.zeros_like(cellwise.dofmap.list))
    dofmap = cpp.fem.DofMap(cellwise.dofmap.dof_layout, index_map, size, _unwrapped(cells), size)
    space = cpp.fem.FunctionSpace_float64(_unwrapped(mesh), _unwrapped(cellwise.element), dofmap)
    return fem.FunctionSpace(mesh, cellwise.ufl_element(), space)


def is_real(space: fem.FunctionSpace) -> bool:
    """Tell whether the functions of a space have one value on the whole mesh."""
    if not _IS_0_10:
        return space.ufl_element().is_real
    element = space.ufl_element()
    return not element.is_mixed and element.degree == 0 and space.dofmap.index_map.size_global == 1


def load_form(
    form: ufl.Form, jit_options: Mapping[str, object], entity_maps: Sequence[EntityMap] | None
) -> fem.Form:
    """Return the compiled form, which must be in every rank's cache. Collective."""
    at_once = {} if _IS_0_10 else {"jit_comm": MPI.COMM_SELF}
    return fem.form(form, jit_options=jit_options, entity_maps=entity_maps, **at_once)


def add_local_matrix(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Assemble this rank's cells into a matrix of its own. `dolfinx.fem.petsc` is slow to load."""
    constants, coefficients = fem.pack_constants(form), fem.pack_coefficients(form)
    cpp.fem.petsc.assemble_matrix(matrix, _unwrapped(form), constants, coefficients, [])


def petsc_complaint(error: PETSc.Error) -> str:
    """Return what PETSc found wrong, without the calls that led there. Only its code is public."""
    return (getattr(error, "_traceback", None) or [str(error)])[-1]


def handler_name(node: ufl.core.expr.Expr) -> str:
    """Return UFL's name for the kind of a node, such as "index_sum"."""
    return node._ufl_handler_name_
