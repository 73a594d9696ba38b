"""−div(a grad u) = f: find the conductivity a."""

from typing import Any

import ufl


def diffusion(u: Any, a: Any, v: Any, *, f: Any, c: Any = 0.0) -> ufl.Form:
    """Return the residual of −div(a grad u) + c u = f. For log scale, wrap it in `LogScale`."""
    return (a * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v - f * v) * ufl.dx
