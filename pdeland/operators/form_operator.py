"""The base of the operators that are built from a UFL residual."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pdeland._jit import Compiler
from pdeland.errors import InputError, SolverError
from pdeland.operators.base import ArrayOperator
from pdeland.operators.form_scope import FormScope, Input, require_real
from pdeland.operators.observation.observations import FieldObservation, Observation
from pdeland.operators.observation.point_location import GeometrySnapshot
from pdeland.operators.unknowns import Parameter, Unknown, unknowns_of
from pdeland.solvers.forms.block_rows import residual_forms
from pdeland.solvers.forms.snapshots import Values, installed, snapshot, storage
from pdeland.solvers.forms.state import State
from pdeland.solvers.forms.subfunctions import is_view, shares_values
from pdeland.solvers.linear.nullspace.nullspace_solver import NullSpace, checked_nullspace
from pdeland.solvers.linear.recycling import InexactTolerance
from pdeland.solvers.nonlinear.newton import SolvedState, solve_state
from pdeland.solvers.nonlinear.poles import Poles, deformation_gradients
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.solvers.nonlinear.verification import verify
from pdeland.spaces.base import Array, DiagonalSpace
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.joint import JointSpace

import numpy as np
import ufl
from dolfinx import fem

if TYPE_CHECKING:  # Python 3.12 has no defaults for type variables, but type checkers do.
    import typing_extensions as checked

    # The value of a Function, a list or a Constant; and the data, by default the whole state.
    Value = checked.TypeVar("Value", fem.Function, list[Any], float | Array, default=float | Array)
    Data = checked.TypeVar("Data", default=fem.Function)
else:
    Value, Data = TypeVar("Value"), TypeVar("Data")

# A rank's share of the gradient in each Function, as a local array.
type Shares = dict[fem.Function, Array]


def listed(given: Input | Sequence[Input]) -> list[Input]:
    """Return a list or tuple as a list, and anything else as a list of one."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _conditions(bcs: Iterable[fem.DirichletBC] | fem.DirichletBC | None) -> list[fem.DirichletBC]:
    given = list(bcs) if np.iterable(bcs) else [] if bcs is None else [bcs]
    if not all(isinstance(bc, fem.DirichletBC) for bc in given):
        raise InputError("bcs must be a flat list of conditions from dolfinx.fem.dirichletbc.")
    return given


def _require_distinct(functions: Sequence[fem.Function]) -> None:
    for i, function in enumerate(functions):
        require_real(function)
        if is_view(function):
            raise InputError(
                "A part of a Function, from sub() or split(), cannot be the state or the "
                "parameter. Pass the whole Function, or make the part a Function of its own."
            )
        if any(shares_values(function, other) for other in functions[:i]):
            raise InputError(
                "The state, the parameter and any previous state must be different Functions."
            )


def _add(shares: Shares, function: fem.Function, share: Array) -> None:
    shares[function] = shares[function] + share if function in shares else share


class FormOperator[X, Y](ArrayOperator[X, Y]):
    """What stationary and time-dependent operators share: a state, unknowns, an observation."""

    domain: DiagonalSpace[X]
    residual: Residual

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        state: fem.Function | Sequence[fem.Function],
        previous: Sequence[fem.Function],
        parameter: Parameter | Sequence[Parameter],
        bcs: Sequence[fem.DirichletBC] | None,
        observation: Observation[Y] | None,
        nullspace: NullSpace,
        compiler: Compiler,
    ) -> None:
        self._is_blocked, functions = isinstance(state, list | tuple), listed(state)
        if not functions or not all(isinstance(f, fem.Function) for f in functions):
            raise InputError("The state must be a dolfinx Function, or a list of them.")
        if observation is None and len(functions) > 1:
            raise InputError("A state of several Functions needs an observation of one of them.")
        if not isinstance(observation, Observation | None):
            raise InputError(
                "observation must be one PointObservation, FieldObservation or "
                "FunctionalObservation. For several, put an operator for each into a System."
            )
        self.parameter, mesh = parameter, functions[0].function_space.mesh
        self._unknowns = unknowns_of(listed(parameter), mesh, compiler)
        # An unknown that is the previous state, or a part of it, acts as its initial value alone.
        self._active = [
            unknown
            for unknown in self._unknowns
            if not any(shares_values(unknown.holder, f) for f in previous)
        ]
        fields = [u.holder for u in self._active if isinstance(u.holder, fem.Function)]
        _require_distinct([*functions, *previous, *fields])
        spaces = [unknown.space for unknown in self._unknowns]
        is_list = isinstance(parameter, list | tuple)
        self.domain = cast(DiagonalSpace[X], JointSpace(spaces) if is_list else spaces[0])
        self._state = State(functions, _conditions(bcs))
        self._state.nullspace = checked_nullspace(nullspace, self._state)
        stand_ins = {u.holder: u.function for u in self._active if u.holder is not u.function}
        others = [*(unknown.function for unknown in self._active), *previous]
        scope = FormScope(functions, others, stand_ins, compiler)
        self._forms = [scope.prepared(form) for form in residual_forms(residual)]
        self._deformations = deformation_gradients(residual_forms(residual), scope.prepared)
        self.observation = observation or FieldObservation(functions[0].function_space)
        self.observation.geometry.require_unmoved("observation")
        self._reader = self.observation.reader(scope)
        if not self._reader.varying:
            raise InputError(
                "The observation contains neither the state nor the parameter. "
                "Write it with the same Functions as the residual."
            )
        # The Dirichlet values that the operator sets: what holds each, and which entries it fixes.
        holders = {u.function: u.holder for u in self._active} | {f: f for f in previous}
        copied = {function: self._state.copied_from(holder) for function, holder in holders.items()}
        self._copied = {f: places for f, places in copied.items() if places is not None}
        self._holders = {holders[function]: function for function in self._copied}
        self._knowns: Values = {}
        self._is_verified = False
        self._geometry = GeometrySnapshot(f.function_space.mesh for f in (*functions, *others))

    def _build_residual(
        self,
        unknowns: Sequence[fem.Function],
        earlier: Sequence[fem.Function],
        changing: Sequence[Input],
        compiler: Compiler,
        petsc_options: Mapping[str, object] | None,
    ) -> None:
        self.residual = residual = Residual(
            self._forms, self._state, unknowns, earlier, changing, compiler, petsc_options
        )
        self._poles = Poles(residual, self._deformations)
        self._in_residual = {f: i for i, f in enumerate(residual.sources) if residual.depends_on(f)}
        self.is_linear = residual.is_affine_in_sources and self._reader.is_affine

    def _uses(self, function: fem.Function) -> bool:
        """Tell whether the residual, a Dirichlet condition or the observation has a Function."""
        return function in {*self._in_residual, *self._copied, *self._reader.varying}

    def _require_used(self, unknowns: Sequence[Unknown], advice: str) -> None:
        for unknown in unknowns:
            if not self._uses(unknown.function):
                place = self._unknowns.index(unknown)
                which = f" at place {place} of the list" if len(self._unknowns) > 1 else ""
                raise InputError(
                    f"The residual does not contain the parameter{which}, nor does a Dirichlet "
                    f"condition or the observation, so the data says nothing about it. {advice}"
                )

    def _require_unmoved_mesh(self) -> None:
        self._geometry.require_unmoved("operator")

    def _snapshot(self) -> Values:
        knowns = dict.fromkeys([*self.residual.knowns, *self._reader.knowns])
        self._knowns = snapshot(knowns, self._knowns)
        return self._knowns

    def _split(self, x: Array) -> dict[Unknown, Array]:
        return dict(zip(self._unknowns, self.domain.split(x), strict=True))

    def _spread(self, x: Array) -> dict[Unknown, Array]:
        parts = self._split(x)
        return {unknown: unknown.spread(parts[unknown]) for unknown in self._active}

    def _verify_once(self, inputs: Values) -> None:
        if not self._is_verified:
            verify(self.residual, inputs)
            self._is_verified = True

    def _solve_from(
        self, inputs: Values, guess: Array, slack: InexactTolerance | None = None
    ) -> SolvedState:
        given = {h: inputs[f].reshape(storage(h).shape) for h, f in self._holders.items()}
        with installed(given, given):
            return solve_state(self.residual, self._poles, inputs, guess, slack)

    def _read(self, values: Values) -> Array:
        data = self._reader.value(values)
        if self._reader.is_affine and not self._reader.knowns:
            return data
        data = np.where(self.observation.space.counted | np.isfinite(data), data, 0.0)
        if on_any_rank(self._state.comm, not np.isfinite(data).all()):
            raise SolverError(
                "The observation is NaN or infinite. Bound the unknown or change its start, "
                "so that the observed expression is defined."
            )
        return data

    def _load(self, values: Values, directions: Values) -> tuple[Array, Array]:
        """Return how the directions change the Dirichlet values, and then the residual."""
        lift, load = np.zeros(self._state.size), np.zeros(self._state.size)
        for function, source in self._in_residual.items():
            load += self.residual.derivative(values, source, directions[function])
        for function, (fixed, entries) in self._copied.items():
            lift[fixed] = directions[function][entries]
        if self._copied:
            load += self.residual.lifting(values, lift)
        return lift, load

    def _state_load(self, shares: Shares, functions: Sequence[fem.Function]) -> Array:
        """Take the shares of a state's Functions out of `shares`, and sum them over the ranks."""
        pairs = zip(functions, self._state.layouts, strict=True)
        return self._state.sum(
            [shares.pop(f) if f in shares else np.zeros(layout.local_size) for f, layout in pairs]
        )

    def _pull_back(self, values: Values, load: Array, multiplier: Array, shares: Shares) -> None:
        """Add the gradient of `load` · u to `shares`. The multiplier solves the adjoint PDE."""
        for function, source in self._in_residual.items():
            _add(shares, function, -self.residual.transpose(values, source, multiplier))
        if self._copied:
            forces = load - self.residual.reactions(values, multiplier)
            for function, (fixed, entries) in self._copied.items():
                size = len(values[function])
                _add(
                    shares,
                    function,
                    np.bincount(entries, forces[fixed], minlength=size).astype(float),
                )

    def _as_functions(self, state: Array) -> fem.Function | list[fem.Function]:
        copies = [fem.Function(f.function_space, name=f.name) for f in self._state.functions]
        for copy, block in zip(copies, self._state.blocks(state), strict=True):
            copy.x.array[:] = block
        return copies if self._is_blocked else copies[0]

    def _riesz(self, *shares: Array) -> Array:
        """Turn the ranks' shares of a dual vector, one for each unknown, into a direction."""
        pairs = zip(self._unknowns, shares, strict=True)
        return np.concatenate([u.collect(share) for u, share in pairs]) / self.domain.weights
