"""∂u/∂t − div(a grad u) + w·grad u + c u = f: find the source, a, or the initial state."""

from typing import Any

import ufl


def heat(
    u: Any,
    previous: Any,
    v: Any,
    *,
    time_step: Any,
    f: Any,
    a: Any = 1.0,
    c: Any = 0.0,
    wind: Any = None,
    theta: Any = 1.0,
) -> ufl.Form:
    """Return the residual of one time step: backward Euler, or Crank-Nicolson for θ = ½."""
    mean = theta * u + (1 - theta) * previous
    rate = (u - previous) / time_step + c * mean - f
    if wind is not None:
        rate += ufl.dot(wind, ufl.grad(mean))
    return (rate * v + a * ufl.inner(ufl.grad(mean), ufl.grad(v))) * ufl.dx
