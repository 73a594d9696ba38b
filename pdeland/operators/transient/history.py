"""An unknown that is a function of time."""

from pdeland._jit import Compiler
from pdeland.errors import InputError
from pdeland.operators.observation.schedule import time_levels
from pdeland.spaces.arrays import real_array
from pdeland.spaces.base import Array
from pdeland.spaces.fields import FieldSpace

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import create_interval

_ROUNDING = 1e-9  # Times that differ by this share of the span are the same.


class History(fem.Function):
    """The course of a Constant in time, as an unknown of a `TimeDependentOperator`.

    It is a Function that is linear between the given times, on a mesh whose coordinate is the
    time. So it is interpolated, penalised and drawn like any other field. The operator also takes
    an array with a value for each time. At the step to tₙ, the Constant has the value at tₙ.

    Args:
        constant: The Constant in the forms or the Dirichlet condition. Its value is the start.
        times: Increasing times that span those of the simulation. They may be far fewer.
    """

    def __init__(self, constant: fem.Constant, times: npt.ArrayLike) -> None:
        if not isinstance(constant, fem.Constant):
            raise InputError("A History is that of a dolfinx Constant, which the form uses.")
        self.constant, self.times = constant, time_levels(times)
        steps, shape = len(self.times) - 1, constant.ufl_shape
        axis = create_interval(constant.ufl_domain().ufl_cargo().comm, steps, [0, steps])
        axis.geometry.x[:, 0] = self.times[np.rint(axis.geometry.x[:, 0]).astype(int)]
        super().__init__(fem.functionspace(axis, ("P", 1, *filter(None, [shape]))), name="history")
        self.x.array.reshape(-1, constant.value.size)[:] = constant.value.ravel()

    def require_span(self, first: float, last: float) -> None:
        """Refuse to be read outside the history's times."""
        slack = _ROUNDING * (self.times[-1] - self.times[0])
        if first < self.times[0] - slack or last > self.times[-1] + slack:
            raise InputError(
                f"The history runs from {self.times[0]:g} to {self.times[-1]:g}, but it is needed "
                f"from {first:g} to {last:g}. Give it times that span the simulation."
            )

    def values(self, function: fem.Function | None = None) -> Array:
        """Return the value at each of `times`, of this Function or another, like `result.x`."""
        space = HistorySpace(self)
        return space.whole(space.array(self if function is None else function)).reshape(space.shape)


class HistorySpace(FieldSpace):
    """The space of a `History`, which also reads arrays in the order of the times."""

    def __init__(self, history: History, compiler: Compiler | None = None) -> None:
        super().__init__(history.function_space, compiler or Compiler())
        self.shape = len(history.times), *history.ufl_shape
        self._places = self.positions  # Finding them is collective, and `array` is not.

    def array(self, element: fem.Function | Array) -> Array:
        if isinstance(element, fem.Function) or getattr(element, "shape", None) == (self.size,):
            return super().array(element)
        values = real_array(element, "A history")
        if values.shape != self.shape:
            raise InputError(
                f"Expected a value for each time, of shape {self.shape}, but got {values.shape}."
            )
        return values.ravel()[self._places]
