"""Observations: what is measured of the state, and of the unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

from pdeland._compat import contains
from pdeland.errors import InputError
from pdeland.operators.form_scope import FormScope
from pdeland.operators.observation.field_nodes import nodes_for
from pdeland.operators.observation.functionals import Assembled, FunctionalReader
from pdeland.operators.observation.point_evaluation import Points, on_reference_cell
from pdeland.operators.observation.point_location import GeometrySnapshot, locate
from pdeland.operators.observation.readers import ExpressionReader, FieldReader, PointReader, Reader
from pdeland.solvers.forms.measures import numbers_of, require_fitting_tags
from pdeland.solvers.forms.snapshots import snapshot
from pdeland.solvers.forms.subfunctions import is_view
from pdeland.solvers.forms.terms import inputs_of
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array, Space
from pdeland.spaces.fields import L2Space, local_array, same_element

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments

type Observed = fem.FunctionSpace | ufl.core.expr.Expr


class Observation[Y](ABC):
    """A map from the state and the unknowns to data of type Y.

    Attributes:
        function_space: The space that stands for the state: the state's own, or a part of a mixed
            one. It is None if the observation names its Functions itself.
        space: The space of the data.
        geometry: Where the mesh was when the observation was made.
    """

    function_space: fem.FunctionSpace | None
    space: Space[Y]
    geometry: GeometrySnapshot

    @abstractmethod
    def reader(self, scope: FormScope) -> Reader:
        """Return the observation as a function of an operator's state and unknowns."""

    def __call__(self, state: fem.Function | None = None) -> Y:
        """Return what is read from a Function, or from the Functions that the observation names."""
        self.geometry.require_unmoved("observation")
        space = self.function_space
        if space is not None and state is None:
            raise InputError("Pass the Function that this observation is to read.")
        if space is not None and state is not None:
            state = _as_state(state, space)
        reader = self.reader(FormScope([] if state is None else [state]))
        if state is not None and not reader.varying:
            raise InputError(
                "This observation names its Functions itself. Set their values, and call it "
                "without an argument."
            )
        return self.space.element(reader.value(snapshot([*reader.varying, *reader.knowns], {})))


def _as_state(function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """Return a Function whose space is, or contains, the observed one."""
    if not isinstance(function, fem.Function):
        raise InputError(f"An observation reads a Function, not {type(function).__name__}.")
    own = function.function_space
    if contains(own, space) and not is_view(function):
        return function
    if not same_element(own, space) and own.ufl_element().sub_elements:
        function = reduce(fem.Function.sub, space.component(), function)
    if not same_element(function.function_space, space):
        raise InputError(
            "The Function is not in the space that is observed. Interpolate it there first."
        )
    function.x.scatter_forward()
    twin = fem.Function(space, la.vector(space.dofmap.index_map, space.dofmap.index_map_bs))
    twin.x.array[:] = local_array(function, space)
    return twin


def _mesh_of(observed: Observed) -> Mesh:
    if isinstance(observed, fem.FunctionSpace):
        return observed.mesh
    is_plain = isinstance(observed, ufl.core.expr.Expr) and not (
        extract_arguments(observed) or observed.ufl_free_indices
    )
    functions = [i for i in inputs_of(observed) if isinstance(i, fem.Function)] if is_plain else []
    if not functions:
        raise InputError(
            "Observe the state's function space, or a UFL expression of its Functions such as "
            "a * u, without test or trial functions. Integrals go into a FunctionalObservation."
        )
    meshes = {f.function_space.mesh.ufl_domain(): f.function_space.mesh for f in functions}
    if len(meshes) > 1:
        raise InputError(
            "The Functions in an observed expression must be on one mesh. Integrals in a "
            "FunctionalObservation may mix a mesh and its submeshes."
        )
    return next(iter(meshes.values()))


def _require_measure(measure: ufl.Measure, mesh: Mesh) -> None:
    if not isinstance(measure, ufl.Measure):
        raise InputError(f"measure must be a UFL measure such as ds(1), not {measure!r}.")
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise InputError("The measure is on another mesh than what is observed.")
    if numbers_of(measure) and measure.subdomain_data() is None:
        raise InputError(
            "The observed part of the mesh is empty, since its measure has no tags. "
            "Make it with ufl.Measure(..., subdomain_data=tags)."
        )
    require_fitting_tags(mesh, measure.integral_type(), measure.subdomain_data())


class FieldObservation(Observation[fem.Function]):
    """The state or an expression, on the mesh, a subdomain or a boundary part: a Function in L².

    Args:
        function_space: The state's space, or a subspace of a mixed state's. Or a UFL expression
            of the state and the unknowns, such as `grad(u)`.
        measure: Where it is seen, such as `dx(1)` or `ds(2)`; by default everywhere. The data is
            zero elsewhere, and its values there are ignored.
        into: The Lagrange or DG space that an expression is interpolated into. Where cells meet,
            a node gets their mean. The default has the expression's degree, up to 4. With a
            `FacetNormal` it is on a mesh of the observed facets.
    """

    space: L2Space

    def __init__(
        self,
        function_space: Observed,
        measure: ufl.Measure | None = None,
        *,
        into: fem.FunctionSpace | None = None,
    ) -> None:
        mesh, measure = _mesh_of(function_space), ufl.dx if measure is None else measure
        _require_measure(measure, mesh)
        self.geometry = GeometrySnapshot([mesh])
        self._observed, self._entries = function_space, None
        if not isinstance(function_space, fem.FunctionSpace):
            self.function_space = None
            self.space, self._points, self._spread = nodes_for(function_space, mesh, measure, into)
            return
        if into is not None:
            raise InputError("into needs an expression: FieldObservation(u, into=V).")
        self.function_space = function_space
        if len(function_space.component()):
            function_space, entries = function_space.collapse()
            self._entries = np.ravel(entries)
        self.space = L2Space(function_space, measure)

    def reader(self, scope: FormScope) -> Reader:
        if self.function_space is None:
            return ExpressionReader(self._observed, self._points, self._spread, self.space, scope)
        return FieldReader(scope.state_in(self.function_space), self._entries, self.space)


class PointObservation(Observation[Array]):
    """The state or an expression at points, as an array in the points' order, whole on every rank.

    A point just outside the mesh is moved onto it; one far outside is an error. A point between
    cells is read in the one that comes first in the mesh's file.

    Args:
        function_space: The state's space, or a subspace of a mixed state's. Or a UFL expression
            of the state and the unknowns, such as `a * u`.
        points: One row a point, the same on every rank. A vector gives a row of readings.
        weights: wᵢ in the data's norm √(Σ wᵢ rᵢ²), such as 1/stdᵢ². 0 ignores a reading.

    Attributes:
        moved: The indices of the points that were moved onto the mesh.
    """

    space: ArraySpace

    def __init__(
        self,
        function_space: Observed,
        points: npt.ArrayLike,
        *,
        weights: npt.ArrayLike | None = None,
    ) -> None:
        mesh, is_space = _mesh_of(function_space), isinstance(function_space, fem.FunctionSpace)
        if is_space and function_space.ufl_element().is_mixed:
            raise InputError(
                "For a mixed state, observe one part of it: PointObservation(W.sub(0), points)."
            )
        self.function_space = function_space if is_space else None
        self._expression = ufl.TrialFunction(function_space) if is_space else function_space
        found = locate(mesh, points)
        self.geometry, self.moved = GeometrySnapshot([mesh]), found.moved
        self.space = ArraySpace((found.count, *self._expression.ufl_shape), weights)
        self._points = Points(mesh, found.cells, found.reference)
        components = self.space.size // found.count
        rows = (found.rows[:, None] * components + np.arange(components)).ravel().astype(np.int32)
        self._spread = sp.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows), dtype=np.int32))),
            shape=(self.space.size, len(rows)),
        )

    @cached_property
    def matrix(self) -> sp.csr_array:
        """This rank's share of the map from a local array of `function_space` to the readings."""
        basis = on_reference_cell(self._expression)
        return self._spread @ self._points.matrix(basis, {}, self.function_space)

    def reader(self, scope: FormScope) -> Reader:
        if self.function_space is None:
            return ExpressionReader(self._expression, self._points, self._spread, self.space, scope)
        return PointReader(scope.state_in(self.function_space), self.matrix, self.space)


class FunctionalObservation(Observation[Array]):
    """Integrals, such as averages, fluxes or energies.

    Args:
        functionals: UFL forms in the state and the unknowns, such as `a * u.dx(0) * ds(1)`. A test
            function of the state's space may stand for the state. The forms' other Functions and
            Constants may change between calls.
        combinations: A matrix whose rows combine the functionals into readings. By default each
            functional is one reading.
        weights: wᵢ in the data's norm √(Σ wᵢ rᵢ²). 0 ignores a reading.
    """

    space: ArraySpace

    def __init__(
        self,
        functionals: Sequence[ufl.Form],
        *,
        combinations: npt.ArrayLike | None = None,
        weights: npt.ArrayLike | None = None,
    ) -> None:
        forms = [functionals] if isinstance(functionals, ufl.Form) else list(functionals)
        if not forms or not all(
            isinstance(f, ufl.Form) and not f.empty() and len(f.arguments()) <= 1 for f in forms
        ):
            raise InputError(
                "Each functional must be a UFL form without a test function, such as u * ds(1), "
                "or one that is linear in one test function, such as v * ds(1)."
            )
        spaces = [test.ufl_function_space() for form in forms for test in form.arguments()]
        self.function_space = spaces[0] if spaces else None
        self.geometry = GeometrySnapshot(
            d.ufl_cargo() for form in forms for d in form.ufl_domains()
        )
        self._forms, self._mixing = forms, sp.eye_array(len(forms), format="csr")
        if combinations is not None:
            mixing = real_array(combinations, "combinations")
            if mixing.ndim != 2 or mixing.shape[1] != len(forms) or not np.isfinite(mixing).all():
                raise InputError(
                    f"combinations needs {len(forms)} columns of finite numbers, one a functional."
                )
            self._mixing = sp.csr_array(mixing)
        self.space = ArraySpace(self._mixing.shape[0], weights)
        self._rows: dict[int, Assembled] = {}

    def reader(self, scope: FormScope) -> Reader:
        return FunctionalReader(self._forms, self._mixing, self.space, scope, self._rows)
