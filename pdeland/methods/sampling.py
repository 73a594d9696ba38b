"""Which equations of a system a stochastic step uses, and what they say of the rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from pdeland.errors import InputError, require_count
from pdeland.methods.iterate_builder import IterateBuilder
from pdeland.methods.misfit import Evaluation
from pdeland.methods.run import Notes
from pdeland.spaces.base import Array
from pdeland.spaces.saved import Saved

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


class SampledIterateBuilder(IterateBuilder):
    """Applies a sample of the equations, and estimates the whole residual from the last pass."""

    # The whole residual is measured after this many passes, unless the stop needs it after each.
    _PASSES_BETWEEN_SURVEYS = 4

    def __init__(self, accuracy: float, sampling: Sampling, *, survey_each_pass: bool) -> None:
        super().__init__(accuracy)
        self._sampling = sampling
        self._passes = 1 if survey_each_pass else self._PASSES_BETWEEN_SURVEYS
        self._samples: list[float] = []

    def _batch(self) -> list[int]:
        return self._sampling.batch(len(self.run.history), self.run.misfit.count)

    def _whole(self, x: Array, batch: Evaluation) -> tuple[Evaluation | None, float]:
        run = self.run
        self._samples.append(batch.norm**2 * run.misfit.count / len(batch.equations))
        del self._samples[: -run.pass_length]
        if len(run.history) % (run.pass_length * self._passes):
            return None, math.sqrt(np.mean(self._samples))
        whole = run.misfit.evaluate(x, accuracy=run.accuracy(self._accuracy))
        return whole, whole.norm

    def notes(self) -> Notes:
        return {**super().notes(), "samples": self._samples}

    def restore(self, arrays: Mapping[str, Saved], notes: Notes) -> None:
        super().restore(arrays, notes)
        self._samples = notes["samples"]
