"""Which equations of a system a stochastic step uses."""

from dataclasses import dataclass
from typing import Literal

from pdeland.errors import InputError, require_count

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Turns `landweber` on a `System` into stochastic mirror descent.

    Attributes:
        batch_size: How many different equations a step uses.
        order: "random" draws them uniformly; "cyclic" takes them in turn (Kaczmarz).
        seed: With the iteration's number, it alone decides the draw.
    """

    batch_size: int = 1
    order: Literal["random", "cyclic"] = "random"
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("batch_size", self.batch_size)
        require_count("seed", self.seed, minimum=0)
        if self.order not in ("random", "cyclic"):
            raise InputError(f'order must be "random" or "cyclic", but it is {self.order!r}.')

    def batch(self, iteration: int, equations: int) -> list[int]:
        """Return the indices of this iteration's equations."""
        if self.order == "cyclic":
            return [(iteration * self.batch_size + i) % equations for i in range(self.batch_size)]
        generator = np.random.default_rng([self.seed, iteration])
        return generator.choice(equations, self.batch_size, replace=False).tolist()
