"""−Δu + g(u) = x: find the source x."""

from typing import Any

import ufl


def source(u: Any, x: Any, v: Any, *, g: Any, a: Any = 1.0) -> ufl.Form:
    """Return the residual of −div(a grad u) + g = x, where g is an expression in u."""
    return (a * ufl.inner(ufl.grad(u), ufl.grad(v)) + g * v - x * v) * ufl.dx
