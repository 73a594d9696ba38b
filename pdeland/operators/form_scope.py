"""Rewrites a user's forms and expressions in the Functions of one operator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pdeland._jit import Compiler, compile_form
from pdeland.errors import InputError, warn
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.measures import with_tags
from pdeland.solvers.forms.state import blocks_with
from pdeland.solvers.forms.subfunctions import part_of, shares_values

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

type Input = fem.Function | fem.Constant


@dataclass(frozen=True)
class FormScope:
    """What the Functions and Constants in a user's forms are to one operator.

    Attributes:
        state: The Functions that are solved for.
        others: The other Functions whose values the operator sets: unknowns, and earlier states.
        stand_ins: The Function that takes the place of each unknown Constant.
    """

    state: Sequence[fem.Function] = ()
    others: Sequence[fem.Function] = ()
    stand_ins: Mapping[fem.Constant, fem.Function] = field(default_factory=dict)
    compiler: Compiler = compile_form

    @property
    def varying(self) -> list[fem.Function]:
        return [*self.state, *self.others]

    def prepared[T: (ufl.Form, ufl.core.expr.Expr)](self, item: T) -> T:
        """Rewrite a form or expression in the operator's own Functions. Collective."""
        mapping = {}
        for found in terms.inputs_of(item):
            require_real(found)
            if found in self.stand_ins:
                mapping[found] = self.stand_ins[found]
            for function in self.varying:
                if found is not function and shares_values(found, function):
                    mapping[found] = part_of(function, found.function_space)
        if mapping:
            item = ufl.replace(expand_derivatives(item), mapping)
        return with_tags(item) if isinstance(item, ufl.Form) else item

    def state_in(self, space: fem.FunctionSpace) -> fem.Function:
        """Return the Function of the state that an observation of this space means."""
        blocks = blocks_with(self.state, space, "The observation")
        if len(blocks) > 1:
            warn(
                "Several Functions of the state are in the observed space; the first is read. "
                "To choose, observe the Function itself: PointObservation(u, points)."
            )
        return self.state[blocks[0]]


def require_real(source: object) -> None:
    """Refuse what is not a Function or a Constant in double precision."""
    if not isinstance(source, fem.Function | fem.Constant):
        raise InputError(
            f"The form has a {type(source).__name__} of UFL's own, which has no values. "
            "Use dolfinx.fem.Function and dolfinx.fem.Constant."
        )
    if source.dtype != np.float64:
        raise InputError(f"Functions and Constants must be float64, but one is {source.dtype}.")
