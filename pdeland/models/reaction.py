"""−Δu + c u = f: find the absorption c."""

from typing import Any

import ufl


def reaction(u: Any, c: Any, v: Any, *, f: Any, a: Any = 1.0) -> ufl.Form:
    """Return the residual of −div(a grad u) + c u = f."""
    return (a * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v - f * v) * ufl.dx
