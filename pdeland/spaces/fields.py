"""Spaces of DOLFINx Functions."""

from typing import Any

from pdeland._jit import Compiler, compile_form
from pdeland.errors import InputError
from pdeland.spaces.base import Array, DiagonalSpace, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.layout import Layout

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem


def same_space(a: fem.FunctionSpace, b: fem.FunctionSpace) -> bool:
    """Tell whether two function spaces number the same entries in the same way."""
    return a is b or (
        a.mesh._cpp_object is b.mesh._cpp_object and a.ufl_element() == b.ufl_element()
    )


class FunctionStorage(Space):
    """The array form of a Function: its owned entries."""

    def __init__(self, function_space: fem.FunctionSpace) -> None:
        self.function_space = function_space
        self.layout = Layout.of(function_space)
        self.comm = self.layout.comm
        self.size = self.layout.owned_size

    def array(self, element: Any) -> Array:
        if isinstance(element, np.ndarray) and element.shape == (self.size,):
            return element
        wanted = f"a Function in the space of {self.function_space.ufl_element()}"
        if not isinstance(element, fem.Function):
            shape = f" of shape {element.shape}" if isinstance(element, np.ndarray) else ""
            raise InputError(f"Expected {wanted}, but got {type(element).__name__}{shape}.")
        if not same_space(element.function_space, self.function_space):
            raise InputError(
                f"Expected {wanted}, but its element or mesh differs. Interpolate it first."
            )
        return element.x.array[: self.size]

    def element(self, array: Array) -> fem.Function:
        function = fem.Function(self.function_space)
        function.x.array[:] = self.layout.with_ghosts(array)
        return function

    @property
    def positions(self) -> Array:
        return self.layout.positions


class FieldSpace(FunctionStorage, DiagonalSpace):
    """L² with a diagonal mass matrix: lumped P1 or Q1, or DG0."""

    def __init__(
        self, function_space: fem.FunctionSpace, compiler: Compiler = compile_form
    ) -> None:
        super().__init__(function_space)
        element = function_space.ufl_element()
        if element.is_mixed or element.degree > 1 or element.pullback != ufl.identity_pullback:
            raise InputError(
                f"The unknown must be in a P1, Q1 or DG0 space, but it is in {element}. "
                "Only those have the diagonal inner product that the penalties need."
            )
        test = ufl.TestFunction(function_space)
        components = (
            sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        )
        masses = fem.assemble_vector(compiler(components * ufl.dx(function_space.mesh))).array
        self.weights = self.layout.accumulate(masses).copy()
        if on_any_rank(self.comm, not (self.weights > 0).all()):
            raise InputError("The mesh has cells of zero size. Repair it in the mesh generator.")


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

    def dot(self, a: Array, b: Array) -> float:
        local = self.layout.with_ghosts(a)
        other = local if b is a else self.layout.with_ghosts(b)
        return float(self.total(local @ self._times_mass(other)))

    @property
    def counted(self) -> Array:
        return self._counted
