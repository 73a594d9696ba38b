"""What a run says about one of its unknowns."""

from collections.abc import Mapping

from pdeland.methods.verdict.diagnosis import INFORMED
from pdeland.problem.parameters.parameter_types import NumberParameter, RegionParameter
from pdeland.problem.parameters.scaled_parameter import ScaledParameter
from pdeland.report.results.summary import NumberSummary
from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem

# The data says little where the sensitivity is below this share of its mean.
WEAK_SENSITIVITY = 0.2


class Estimate:
    """One unknown's result, in physical scale. Every rank must make it.

    Args:
        unknown: The unknown.
        arrays: The array forms of "solution" and "sensitivity", and with error bars those of
            "lower", "upper", "std" and "informed".
        is_log: Whether it was sought by its ratios, so that pictures of it get a log scale.

    Attributes:
        arrays: The same, with any "truth", and with the sensitivity over its mean.
        range: The lowest and the highest value.
        error: The relative L² distance from the truth, or None.
        weak_share: The share of its region where the sensitivity is below `WEAK_SENSITIVITY`.
        informed_share: The share of its region that the data has informed, or None.
        numbers: If it is one number or several, the entry of each in summary.json.
    """

    def __init__(
        self, unknown: ScaledParameter, arrays: Mapping[str, Array], *, is_log: bool
    ) -> None:
        self.is_log = is_log
        self.unknown, self.arrays, space = unknown, dict(arrays), unknown.parameter.space
        solution, size = arrays["solution"], space.integral(1.0 * unknown.inside)

        def share(mask: Array) -> float:
            return space.integral(1.0 * (mask & unknown.inside)) / size

        mean = space.integral(arrays["sensitivity"]) / size
        self.arrays["sensitivity"] = arrays["sensitivity"] / (mean or 1.0)
        self.weak_share = share(self.arrays["sensitivity"] < WEAK_SENSITIVITY)
        self.informed_share = share(arrays["informed"] >= INFORMED) if self.has_bars else None
        self.range, self.error = (-space.largest(-solution), space.largest(solution)), None
        if unknown.truth is not None:
            self.arrays["truth"] = unknown.truth
            if truth_size := space.norm(unknown.truth):
                self.error = space.norm(solution - unknown.truth) / truth_size
        parameter = unknown.parameter
        self.numbers = self._numbers(parameter) if isinstance(parameter, NumberParameter) else {}

    @property
    def has_bars(self) -> bool:
        return "lower" in self.arrays

    def _numbers(self, parameter: NumberParameter) -> dict[str, NumberSummary]:
        columns = {"value": self.arrays["solution"]} | {
            name: self.arrays[name]
            for name in ("std", "lower", "upper", "informed", "truth")
            if name in self.arrays
        }
        if self.has_bars and self.is_log:
            columns["std"] = columns["std"] * columns["value"]
        lists = {name: parameter.space.whole(column).tolist() for name, column in columns.items()}
        return {
            entry: NumberSummary(**{name: own[index] for name, own in lists.items()})
            for index, entry in enumerate(parameter.entries)
        }

    def function(self, name: str) -> fem.Function:
        """Return one of the arrays as a Function, unless it is one number. Collective."""
        parameter, values = self.unknown.parameter, self.arrays[name]
        if isinstance(parameter, RegionParameter):
            return parameter.on_cells(values, with_known=name not in ("sensitivity", "informed"))
        return parameter.space.element(values)

    def columns(self, **arrays: Array) -> dict[str, Array]:
        """Gather the places and these array forms on rank 0, sorted by x, then y, then z."""
        parameter = self.unknown.parameter
        own = parameter.places() | arrays
        parts = parameter.context.comm.gather((parameter.space.positions, own), root=0)
        if parts is None:
            return {}
        order = np.argsort(np.concatenate([positions for positions, _ in parts]))
        return {name: np.concatenate([part[name] for _, part in parts])[order] for name in own}
