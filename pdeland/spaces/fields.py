"""Spaces of DOLFINx Functions."""

from pdeland._compat import is_same
from pdeland._jit import Compiler, compile_form
from pdeland.errors import InputError
from pdeland.spaces.base import Array, DiagonalSpace, Law, Space, quantile
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.layout import Layout, unroll

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem


def same_element(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Tell whether two function spaces hold the same functions, however they number the entries."""
    return a is b or (is_same(a.mesh, b.mesh) and a.ufl_element() == b.ufl_element())


def same_space(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Tell whether two function spaces number the same entries in the same way. Collective."""
    return a is b or (same_element(a, b) and not on_any_rank(a.mesh.comm, _is_renumbered(a, b)))


def has_nodal_values(space: fem.FunctionSpace) -> bool:
    """Tell whether the entries are values at points, as for scalar, vector and tensor Lagrange."""
    element = space.ufl_element()
    return not element.is_mixed and (
        element.is_symmetric or element.pullback == ufl.identity_pullback
    )


def local_size(space: fem.FunctionSpace) -> int:
    """Return the length of `x.array` for this space, or for the mixed space that it is part of."""
    index_map = space.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs


def cell_entries(space: fem.FunctionSpace) -> Array:
    """Return the local entries of each cell, one row a cell."""
    return unroll(space.dofmap.list, space.dofmap.bs)


def _is_renumbered(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """A part of a mixed space has a numbering of its own, even after `collapse`."""
    return a is not b and (
        len(a.component()) + len(b.component()) > 0
        or not np.array_equal(a.dofmap.list, b.dofmap.list)
    )


def local_array(function: fem.Function, space: fem.FunctionSpace) -> Array:
    """Return a Function's local array in the numbering of a space with the same element."""
    if not _is_renumbered(function.function_space, space):
        return function.x.array
    values = np.zeros(local_size(space))
    values[cell_entries(space)] = function.x.array[cell_entries(function.function_space)]
    return values


class FunctionStorage(Space[fem.Function]):
    """The array form of a Function: its owned entries."""

    def __init__(self, function_space: fem.FunctionSpace) -> None:
        self.function_space = function_space
        self.layout = Layout.of(function_space)
        self.comm = self.layout.comm
        self.size = self.layout.owned_size

    def array(self, element: fem.Function | Array) -> Array:
        if isinstance(element, np.ndarray) and element.shape == (self.size,):
            return element
        wanted = f"a Function in the space of {self.function_space.ufl_element()}"
        if not isinstance(element, fem.Function):
            shape = f" of shape {element.shape}" if isinstance(element, np.ndarray) else ""
            raise InputError(f"Expected {wanted}, but got {type(element).__name__}{shape}.")
        if not same_element(element.function_space, self.function_space):
            raise InputError(
                f"Expected {wanted}, but its element or mesh differs. Interpolate it first."
            )
        if element.dtype != np.float64:
            raise InputError(f"Expected a Function of float64, but got one of {element.dtype}.")
        return local_array(element, self.function_space)[: self.size]

    def element(self, array: Array) -> fem.Function:
        function = fem.Function(self.function_space)
        function.x.array[:] = self.layout.with_ghosts(array)
        return function

    @property
    def positions(self) -> Array:
        return self.layout.positions

    def random(self, generator: np.random.Generator, law: Law = np.asarray) -> Array:
        return self.layout.oriented(law(self._draw(generator, self.positions))) * self.counted

    def random_mask(self, generator: np.random.Generator, fraction: float) -> Array:
        numbers = self._draw(generator, self.layout.group_positions)
        return (numbers < quantile(fraction)) & self.counted


class FieldSpace(FunctionStorage, DiagonalSpace[fem.Function]):
    """L² with a diagonal mass matrix: lumped P1 or Q1, or DG0."""

    def __init__(
        self, function_space: fem.FunctionSpace, compiler: Compiler = compile_form
    ) -> None:
        super().__init__(function_space)
        element = function_space.ufl_element()
        if not has_nodal_values(function_space) or element.degree > 1:
            raise InputError(
                f"The unknown must be in a P1, Q1 or DG0 space, but it is in {element}. "
                "Only those have the diagonal inner product that the penalties need. "
                "Pass several unknowns as a list."
            )
        self._compiler = compiler
        self.weights = self._integrals(ufl.dx)
        if on_any_rank(self.comm, not (self.weights > 0).all()):
            raise InputError("The mesh has cells of zero size. Repair it in the mesh generator.")

    def _integrals(self, measure: ufl.Measure) -> Array:
        test = ufl.TestFunction(self.function_space)
        components = (
            sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        )
        form = self._compiler(components * measure(self.function_space.mesh))
        return self.layout.accumulate(fem.assemble_vector(form).array).copy()

    def boundary_measures(self) -> Array:
        """Return the integral of each basis function over the boundary."""
        return self._integrals(ufl.ds)


_MASS_TOLERANCE = 1e-14  # Rounding, so that adjoints stay exact.


class L2Space(FunctionStorage):
    """L² of the mesh, of a subdomain or of a boundary part, with the consistent mass matrix."""

    def __init__(self, function_space: fem.FunctionSpace, measure: ufl.Measure) -> None:
        super().__init__(function_space)
        trial, test = ufl.TrialFunction(function_space), ufl.TestFunction(function_space)
        if measure.integral_type() == "interior_facet":
            trial, test = ufl.avg(trial), ufl.avg(test)
        assembled = fem.assemble_matrix(compile_form(ufl.inner(trial, test) * measure))
        size = self.layout.local_size
        self._mass = sp.csr_array(assembled.to_scipy(ghosted=True).tocsr()[:, :size], copy=True)
        self._mass.indices = self._mass.indices.astype(np.int32)
        self._mass.indptr = self._mass.indptr.astype(np.int32)
        self._last = np.zeros(size), np.zeros(size)
        diagonal = self._mass.diagonal()
        # Basis functions that vanish on a facet leave rounding errors there.
        seen = diagonal > 1e-24 * diagonal.max(initial=0)
        self._counted = self.layout.accumulate(seen.astype(float)) > 0
        if self.dimension == 0:
            raise InputError("The observed part of the mesh is empty. Check the measure's tag.")

    def dual(self, a: Array) -> Array:
        """Return this rank's share of M a, as a local array."""
        return self._times_mass(self.layout.with_ghosts(a))

    def _times_mass(self, local: Array) -> Array:
        # The loop asks for a residual's norm and then for its adjoint.
        if not np.array_equal(local, self._last[0]):
            self._last = local.copy(), self._mass @ local
        return self._last[1]

    def riesz(self, dual: Array) -> Array:
        """Solve M a = dual for owned entries, by conjugate gradients on the diagonal's scale."""
        diagonal = self.layout.accumulate(self._mass.diagonal())
        inverse = 1 / np.where(self._counted, diagonal, np.inf)
        solution, left, direction = np.zeros(self.size), dual.copy(), inverse * dual
        size = first = self.total(left @ direction)
        while size > _MASS_TOLERANCE**2 * first:
            image = self.layout.accumulate(self.dual(direction))
            step = size / self.total(direction @ image)
            solution += step * direction
            left -= step * image
            size, earlier = self.total(left @ (inverse * left)), size
            direction = inverse * left + size / earlier * direction
        return solution

    def dot(self, a: Array, b: Array) -> float:
        local = self.layout.with_ghosts(a)
        other = local if b is a else self.layout.with_ghosts(b)
        return float(self.total(local @ self._times_mass(other)))

    @property
    def counted(self) -> Array:
        return self._counted
