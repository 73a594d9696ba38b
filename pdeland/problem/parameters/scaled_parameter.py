"""The unknowns as the method sees them: their starts, bounds, scales, regions and weights."""

from pdeland.errors import InputError, warn
from pdeland.operators.base import ArrayOperator
from pdeland.operators.composite.transforms import LogScale, Restricted, Transformed, Weighted
from pdeland.operators.diagnostics.checks import sensitivity
from pdeland.problem.config.schema import Field
from pdeland.problem.parameters.parameter_types import Parameter
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np

# The weight's floor, as a share of the mean sensitivity. It bounds the steps in blind spots.
_WEIGHT_FLOOR = 0.01


class ScaledParameter:
    """One unknown. Making it sets the start of `parameter`.

    Attributes:
        label: What the report calls it.
        is_positive: Whether it must be above 0 to make sense.
        lower: The bound at this rank's own entries, in the method's scale, or None.
        upper: Likewise.
        inside: Which of those entries are unknown.
        truth: The array form of `simulate.truth`, or None.
    """

    def __init__(self, parameter: Parameter) -> None:
        self.parameter, self.name, self.section = parameter, parameter.name, parameter.section
        context, section, where = parameter.context, parameter.section, parameter.where
        settings = context.settings
        coefficient = settings.kind.coefficients.get(self.name)
        self.label = section.label or (coefficient.label if coefficient else self.name)
        self.is_log = section.scale == "log"
        self.is_positive = bool(coefficient and coefficient.is_positive)
        if (given := section.initial) is None and (given := settings.kind.start(context)) is None:
            given = float(self.is_log or self.is_positive)
        self.inside, initial = parameter.inside(), parameter.values(given, f"{where}.initial")
        sides = ("lower", section.lower, -np.inf), ("upper", section.upper, np.inf)
        lower, upper = (
            np.full(len(initial), free) if own is None else parameter.values(own, f"{where}.{key}")
            for key, own, free in sides
        )
        self._refuse(lower > upper, f"{where}.lower is above {where}.upper", "Are they swapped?")
        if self.is_log:
            for key, values in (("initial", initial), ("upper", upper)):
                self._refuse(values <= 0, f"{where}.{key} is not above 0", "Log scale needs that.")
        start = np.where(self.inside, np.clip(initial, lower, upper), initial)
        if section.initial is not None and on_any_rank(context.comm, (start != initial).any()):
            warn(f"{where}.initial was moved into the bounds.")
        parameter.start_from(start, given, f"{where}.initial")
        self.lower = None if section.lower is None else self._scaled(lower)
        self.upper = None if section.upper is None else self._scaled(upper)
        self.truth = None
        if (truth := settings.truths.get(self.name)) is not None:
            self.truth = parameter.values(truth, settings.truth_key(self.name))

    def _refuse(self, wrong: Array, cause: str, remedy: str) -> None:
        comm = self.parameter.context.comm
        if not on_any_rank(comm, wrong.any()):
            return
        columns = [column[wrong].tolist() for column in self.parameter.places().values()]
        first = min(filter(None, comm.allgather(min(zip(*columns, strict=True), default=None))))
        place = f"for {first[0]}"
        if not isinstance(first[0], str):
            place = f"at {tuple(round(entry, 9) for entry in first)}"
        raise InputError(f"{cause} {place}. {remedy}")

    def _scaled(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0)) if self.is_log else values

    def in_scale(self, field: Field, where: str) -> Array | float:
        """Return a field of the problem file in the method's scale."""
        values = self.parameter.values(field, where)
        if self.is_log:
            self._refuse(values <= 0, f"{where} is not above 0", "Log scale needs that.")
        if isinstance(field, float):
            return float(self._scaled(np.array(field)))
        return self._scaled(values)

    def weight(self, response: Array) -> Array:
        """Return the weight in its inner product, with a mean of 1, given its sensitivity."""
        space = self.parameter.space
        if self.section.weight == "uniform":
            return np.ones(space.size)
        if not (mean := space.integral(response) / space.integral(np.ones(space.size))):
            where = self.parameter.where
            raise InputError(
                "The readings do not respond to the unknown at its start, so there is no "
                f"sensitivity to weight by. Change {where}.initial, or remove {where}.weight."
            )
        return (response / mean + _WEIGHT_FLOOR) / (1 + _WEIGHT_FLOOR)


def transformed(
    physical: ArrayOperator, unknowns: list[ScaledParameter]
) -> tuple[Transformed, Transformed]:
    """Return the operator in the unknowns' scales and regions, without their weights and with."""
    logs = [index for index, own in enumerate(unknowns) if own.is_log]
    plain = scaled = Transformed(physical)
    if logs:
        plain = scaled = LogScale(physical, parts=logs if len(logs) < len(unknowns) else None)
    if any(own.section.region is not None for own in unknowns):
        plain = Restricted(scaled, 1.0 * np.concatenate([own.inside for own in unknowns]))
    if all(own.section.weight == "uniform" for own in unknowns):
        return plain, plain
    responses = scaled.domain.split(scaled.domain.array(sensitivity(scaled)))
    weights = [own.weight(response) for own, response in zip(unknowns, responses, strict=True)]
    return plain, Weighted(plain, np.concatenate(weights))
