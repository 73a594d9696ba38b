"""When to stop. Any function from an `Iterate` to a bool is a stop too."""

import math
from dataclasses import dataclass

from pdeland.errors import InputError, require_count, require_number
from pdeland.methods.iterate import Iterate


def _known_noise(iterate: Iterate) -> float:
    assert iterate.setting.noise_level is not None
    return iterate.setting.noise_level


@dataclass(frozen=True)
class Discrepancy:
    """Stop at the first iterate with ‖F(x) − yᵟ‖ ≤ τδ. This is the default."""

    def __call__(self, iterate: Iterate) -> bool:
        return iterate.residual_norm <= iterate.setting.tau * _known_noise(iterate)


@dataclass(frozen=True)
class APriori:
    """Stop after ⌊c/δ⌋ iterations.

    Attributes:
        constant: c, in the units of δ.
    """

    constant: float

    def __post_init__(self) -> None:
        require_number("The a priori constant", self.constant)

    def iterations(self, noise_level: float) -> int:
        """Return ⌊c/δ⌋, undisturbed by the rounding in a quotient such as 0.3/0.1."""
        return math.floor(self.constant / noise_level * (1 + 1e-14))

    def __call__(self, iterate: Iterate) -> bool:
        return iterate.iteration >= self.iterations(_known_noise(iterate))


@dataclass(frozen=True)
class HoldOut:
    """A heuristic stop that needs no δ: judge iterates by readings that the fit leaves out.

    The result is the first iterate that predicts them within 10% as well as the best one. The rule
    assumes that the readings' errors are independent.

    Attributes:
        fraction: The share of the readings that is kept out of the fit.
        seed: Chooses them.
    """

    fraction: float = 0.15
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("seed", self.seed, minimum=0)
        if not 0 < require_number("fraction", self.fraction) <= 0.5:
            raise InputError(
                f"fraction must be above 0 and at most 0.5, but it is {self.fraction}."
            )

    def __call__(self, iterate: Iterate) -> bool:
        # The loop ends this stop's run when the prediction no longer improves.
        return False
