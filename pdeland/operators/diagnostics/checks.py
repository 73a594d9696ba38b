"""Checks of an operator's derivative and adjoint, and a map of its sensitivity."""

from dataclasses import dataclass, replace

from pdeland.errors import require_count
from pdeland.operators.base import ArrayOperator, Operator, Tangent, as_array_operator, finite_array
from pdeland.operators.diagnostics.taylor import TaylorTest
from pdeland.spaces.base import Array
from pdeland.spaces.product import factors

import numpy as np

_ADJOINT_TOLERANCE = 1e-9  # A hundred times what tight solves leave.
_BLOCK = 8  # Adjoints at a time. Larger blocks take more memory, and save little more time.


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_derivative`. It is true if both tests passed.

    Attributes:
        adjoint_error: The relative gap between ⟨F′h, w⟩ and ⟨h, F′*w⟩.
        taylor_order: The order in ε of ‖F(x + εh) − F(x) − εF′h‖. It is 2 for a correct
            derivative, and infinite if the remainder is rounding alone, as for a linear F.
        steps: The values of ε.
        remainders: The remainder at each.
        responds: False if the data does not change with x here, beyond rounding.
        where: Of several unknowns or equations, the one whose test failed.
    """

    adjoint_error: float
    taylor_order: float
    steps: tuple[float, ...]
    remainders: tuple[float, ...]
    responds: bool = True
    where: str = ""

    @property
    def passed(self) -> bool:
        return (
            self.adjoint_error <= _ADJOINT_TOLERANCE
            and self.taylor_order >= TaylorTest.LOWEST_ORDER
        )

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.taylor_order < np.inf:
            order = f"order {self.taylor_order:.2f}"
        elif self.responds:
            order = "none (the operator is linear)"
        else:
            order = "none (the data does not respond to the unknown here)"
        verdict = "passed" if self.passed else f"FAILED{self.where and f' for {self.where}'}"
        return (
            f"Derivative check {verdict}: adjoint identity to {self.adjoint_error:.1e} "
            f"(at most {_ADJOINT_TOLERANCE:.0e}); Taylor remainder {order}"
        )


def _point[X, Y](operator: ArrayOperator[X, Y], x: X | None) -> Array:
    return operator.start() if x is None else finite_array(operator.domain, x, "x").astype(float)


def check_derivative[X, Y](
    operator: Operator[X, Y], x: X | None = None, *, seed: int = 0
) -> DerivativeCheck:
    """Test the adjoint identity and the order of the Taylor remainder in a random direction.

    Several unknowns or equations are also tested one by one, so that none hides behind another
    that has larger numbers. The result is the worst.

    Args:
        operator: Any operator.
        x: Where to test; by default the operator's start.
        seed: Chooses the directions.
    """
    flat = as_array_operator(operator, x)
    point = _point(flat, x)
    generator = np.random.default_rng(require_count("seed", seed, minimum=0))
    directions = _directions(flat, point, generator)
    equations: dict[str, ArrayOperator[X, Y]] = {}
    if len(flat.equations) > 1:
        equations = {f"equation {i}": equation for i, equation in enumerate(flat.equations)}
    checks = []
    for name, equation in (equations | {"": flat}).items():
        at = equation.tangent(point)
        for unknown, h in directions.items():
            check = _check_along(equation, point, h, at, generator)
            if not check:
                return replace(check, where=" in ".join(filter(None, (unknown, name))))
            checks.append(check)
    worst = min(checks, key=lambda check: (check.taylor_order, not check.responds))
    return replace(worst, adjoint_error=max(check.adjoint_error for check in checks))


def _directions[X, Y](
    operator: ArrayOperator[X, Y], x: Array, generator: np.random.Generator
) -> dict[str, Array]:
    """Return a direction in each unknown, of that unknown's size."""
    domain = operator.domain
    # A direction of one sign survives a smoothing F, and stays above a lower bound.
    noise, parts = 0.2 + np.abs(domain.random(generator)), domain.split(np.arange(domain.size))
    directions = {}
    for index, entries in enumerate(parts):
        size, h = domain.largest(np.abs(x[entries])), np.zeros(domain.size)
        h[entries] = noise[entries] * (np.abs(x[entries]) + 0.01 * size if size > 0 else 1)
        directions[f"unknown {index}" if len(parts) > 1 else ""] = h
    return directions


def _check_along[X, Y](
    operator: ArrayOperator[X, Y], x: Array, h: Array, at: Tangent, generator: np.random.Generator
) -> DerivativeCheck:
    domain, codomain = operator.domain, operator.codomain
    change, noise = at.derivative(h), codomain.random(generator)
    slope = codomain.norm(change)
    w = noise / (codomain.norm(noise) or 1) + (0.5 * change / slope if slope else 0)
    forward, backward = codomain.dot(change, w), domain.dot(h, at.adjoint(w))
    gap, scale = abs(forward - backward), max(slope * codomain.norm(w), abs(backward))
    if not np.isfinite(gap):
        return DerivativeCheck(np.inf, 0.0, (), ())
    taylor = TaylorTest(operator, x, h, at.value, change)
    # Where the data does not respond, both sides of the identity are rounding.
    is_rounding = not taylor.responds and taylor.first.step * gap <= taylor.noise
    return DerivativeCheck(
        float(gap / scale) if scale and not is_rounding else 0.0,
        taylor.order,
        tuple(sample.step for sample in taylor.samples),
        tuple(sample.remainder for sample in taylor.samples),
        taylor.responds,
    )


def sensitivity[X, Y](
    operator: Operator[X, Y], x: X | None = None, *, samples: int = 32, seed: int = 0
) -> X:
    """Estimate how strongly the data responds to the unknown at each place.

    This is the root mean square of F′(x)* w over white noise w. For point readings it is the norm
    of the data's change for a change of the unknown there whose integral is 1.

    Args:
        operator: Any operator.
        x: Where to linearize; by default the operator's start.
        samples: Each costs an adjoint solve. The relative error is about 1/√(2·samples).
        seed: Chooses the noise.
    """
    flat = as_array_operator(operator, x)
    at, space = flat.tangent(_point(flat, x)), flat.codomain
    generator = np.random.default_rng(require_count("seed", seed, minimum=0))
    parts = factors(space)
    weights = np.hstack([np.ones(p.size) if p.weights is None else p.weights for p in parts])
    whitening = 1 / np.sqrt(np.where(weights > 0, weights, np.inf))
    total = np.zeros(flat.domain.size)
    count = require_count("samples", samples)
    for done in range(0, count, _BLOCK):
        signs = [space.random(generator, np.sign) for _ in range(min(_BLOCK, count - done))]
        total += (at.adjoints(signs * whitening[None]) ** 2).sum(axis=0)
    return flat.domain.element(np.sqrt(total / samples))
