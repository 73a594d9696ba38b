"""The base of the operators that are built from a UFL residual."""

from collections.abc import Sequence

from pdeland._jit import Compiler
from pdeland.errors import InputError
from pdeland.operators.base import ArrayOperator
from pdeland.operators.observations import FieldObservation, Observation
from pdeland.solvers.inputs import Values, snapshot
from pdeland.solvers.residual import Residual
from pdeland.solvers.state import State
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import FieldSpace

import numpy as np
from dolfinx import fem


class FormOperator(ArrayOperator):
    """What stationary and time-dependent operators share: a state, a parameter, an observation."""

    domain: FieldSpace
    residual: Residual

    def __init__(
        self,
        state: fem.Function | Sequence[fem.Function],
        parameter: fem.Function,
        bcs: Sequence[fem.DirichletBC] | None,
        observation: Observation | None,
        compiler: Compiler,
    ) -> None:
        self._is_blocked = isinstance(state, list | tuple)
        functions: list[fem.Function] = list(state) if self._is_blocked else [state]
        if not all(isinstance(f, fem.Function) for f in (*functions, parameter)):
            raise InputError("The state and the parameter must be dolfinx Functions.")
        if any(f is parameter for f in functions):
            raise InputError("The state and the parameter must be different Functions.")
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or [])
        if any(bc.g is parameter._cpp_object for bc in bcs):
            raise InputError(
                "The parameter cannot be a Dirichlet value. Impose that condition weakly, "
                "as a Robin or Nitsche term of the residual."
            )
        if observation is None and len(functions) > 1:
            raise InputError("A state of several Functions needs an observation of one of them.")
        self.parameter = parameter
        self.domain = FieldSpace(parameter.function_space, compiler)
        size = self.domain.size
        self.domain.origin = lambda: parameter.x.array[:size].copy()
        self._state = State(functions, bcs)
        self.observation = observation or FieldObservation(functions[0].function_space)
        self._observed = self._state.block_of(self.observation.function_space, "The observation")
        self._knowns: Values = {}
        self._geometry = self._geometry_mark()

    def _geometry_mark(self) -> tuple[float, float]:
        nodes = self.parameter.function_space.mesh.geometry.x.ravel()
        return float(nodes.sum()), float(np.einsum("i,i", nodes, nodes))

    def _require_unmoved_mesh(self) -> None:
        if on_any_rank(self._state.comm, self._geometry_mark() != self._geometry):
            raise InputError("The mesh has moved since this operator was made. Make a new one.")

    def _snapshot(self) -> Values:
        self._knowns = snapshot(self.residual.knowns, self._knowns)
        return self._knowns

    def _observe(self, state: Array) -> Array:
        block = self._observed
        return self.observation.apply(
            self._state.layouts[block].with_ghosts(state[self._state.slices[block]])
        )

    def _observe_transposed(self, data: Array) -> Array:
        shares = self._state.zero_shares()
        shares[self._observed] = self.observation.transpose(data)
        return self._state.sum(shares)

    def _as_functions(self, state: Array) -> fem.Function | list[fem.Function]:
        copies = [fem.Function(f.function_space, name=f.name) for f in self._state.functions]
        for copy, block in zip(copies, self._state.blocks(state), strict=True):
            copy.x.array[:] = block
        return copies if self._is_blocked else copies[0]

    def _riesz(self, share: Array) -> Array:
        """Turn the ranks' shares of a dual vector into a direction."""
        return self.domain.layout.accumulate(share) / self.domain.weights
