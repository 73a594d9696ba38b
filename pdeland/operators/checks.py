"""Checks of an operator's derivative and adjoint, and a map of its sensitivity."""

from dataclasses import dataclass
from typing import Any

from pdeland.errors import SolverError, require_count
from pdeland.operators.base import ArrayOperator, Operator, as_array_operator, finite_array
from pdeland.spaces.base import Array

import numpy as np

_ADJOINT_TOLERANCE = 1e-9
_LOWEST_ORDER = 1.8
# Remainders below this fraction of the data are the solver's rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_derivative`. It is true if both tests passed.

    Attributes:
        adjoint_error: The relative gap between ⟨F′h, w⟩ and ⟨h, F′*w⟩.
        taylor_order: The order in ε of ‖F(x + εh) − F(x) − εF′h‖. It is 2 for a correct
            derivative, and infinite if the remainder is rounding alone, as for a linear F.
        steps: The values of ε.
        remainders: The remainder at each.
    """

    adjoint_error: float
    taylor_order: float
    steps: tuple[float, ...]
    remainders: tuple[float, ...]

    @property
    def passed(self) -> bool:
        return self.adjoint_error <= _ADJOINT_TOLERANCE and self.taylor_order >= _LOWEST_ORDER

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        order = (
            f"order {self.taylor_order:.2f}"
            if self.taylor_order < np.inf
            else "none (the operator is linear)"
        )
        return (
            f"Derivative check {'passed' if self.passed else 'FAILED'}: adjoint identity to "
            f"{self.adjoint_error:.1e} (at most {_ADJOINT_TOLERANCE:.0e}); Taylor remainder {order}"
        )


def _point(operator: ArrayOperator, x: Any) -> Array:
    return operator.start() if x is None else finite_array(operator.domain, x, "x")


def check_derivative(operator: Operator, x: Any = None, *, seed: int = 0) -> DerivativeCheck:
    """Test the adjoint identity and the order of the Taylor remainder in a random direction.

    Args:
        operator: Any operator.
        x: Where to test; by default the operator's start.
        seed: Chooses the directions.
    """
    flat = as_array_operator(operator, x)
    domain, codomain, x = flat.domain, flat.codomain, _point(flat, x)
    generator = np.random.default_rng(require_count("seed", seed, minimum=0))
    at = flat.tangent(x)
    # A direction of one sign survives a smoothing F, and stays above a lower bound.
    h = np.abs(domain.random(generator))
    size = domain.largest(np.abs(x))
    if size:
        h *= np.abs(x) + 0.01 * size
    change = at.derivative(h)
    slope, level = codomain.norm(change), codomain.norm(at.value)

    noise = codomain.random(generator)
    w = noise / codomain.norm(noise) + (0.5 * change / slope if slope else 0)
    back = at.adjoint(w)
    forward, backward = codomain.dot(change, w), domain.dot(h, back)
    scale = max(slope * codomain.norm(w), abs(backward))
    adjoint_error = abs(forward - backward) / scale if scale else 0.0

    # The first step changes x by a few percent or, from x = 0, the data by one percent.
    step = 0.05 if size or not (slope and level) else 0.01 * level / slope
    steps: list[float] = []
    remainders: list[float] = []
    order = np.inf
    for attempt in range(14):
        step /= 2 if attempt < 5 else 8
        try:
            value = flat.tangent(x + step * h).value
        except SolverError:
            if steps or attempt == 13:
                raise
            continue
        remainder = codomain.norm(value - at.value - step * change)
        if remainder <= _ROUNDING * (level + step * slope):
            break
        if steps:
            order = float(np.log(remainders[-1] / remainder) / np.log(steps[-1] / step))
        steps.append(step)
        remainders.append(remainder)
        if len(steps) >= 5 and abs(order - 2) < 0.05:
            break
    return DerivativeCheck(float(adjoint_error), order, tuple(steps), tuple(remainders))


def sensitivity(operator: Operator, x: Any = None, *, samples: int = 32, seed: int = 0) -> Any:
    """Estimate how strongly the data responds to the unknown at each place.

    This is the root mean square of F′(x)* w over white noise w. For point readings it is the norm
    of the data's change per unit of ∫ δx at that place.

    Args:
        operator: Any operator.
        x: Where to linearize; by default the operator's start.
        samples: Each costs an adjoint solve. The relative error is about 1/√(2·samples).
        seed: Chooses the noise.
    """
    flat = as_array_operator(operator, x)
    at, space = flat.tangent(_point(flat, x)), flat.codomain
    generator = np.random.default_rng(require_count("seed", seed, minimum=0))
    parts = getattr(space, "parts", [space])
    weights = np.concatenate([getattr(part, "weights", np.ones(part.size)) for part in parts])
    whitening = 1 / np.sqrt(np.where(weights > 0, weights, np.inf))
    total = np.zeros(flat.domain.size)
    for _ in range(require_count("samples", samples)):
        total += at.adjoint(np.sign(space.random(generator)) * whitening) ** 2
    return flat.domain.element(np.sqrt(total / samples))
