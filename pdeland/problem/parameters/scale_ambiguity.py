"""Whether the readings can tell a conductivity or a modulus from a multiple of it."""

from pdeland.operators.base import ArrayOperator
from pdeland.problem.parameters.scaled_parameter import ScaledParameter
from pdeland.spaces.base import Array

import numpy as np

# A response below this share of the readings is the solver's rounding.
_NO_RESPONSE = 1e-6


def undetermined_scales(
    physical: ArrayOperator, unknowns: list[ScaledParameter], x: Array
) -> list[str]:
    """Say which positive unknowns can be scaled at x to no effect, alone or with others."""
    if not any(own.is_positive for own in unknowns):
        return []
    space = physical.codomain
    rows = np.zeros((len(unknowns), len(x)))
    for index, (own, row) in enumerate(zip(unknowns, rows, strict=True)):
        physical.domain.split(row)[index][:] = physical.domain.split(x)[index] * own.inside
    at = physical.tangent(x)
    changes = np.array([at.derivative(row) for row in rows]) * space.counted
    limit, found = _NO_RESPONSE * np.linalg.norm(at.value * space.counted), []
    for index, own in enumerate(unknowns):
        others = np.delete(changes, index, axis=0).T
        left = changes[index] - others @ np.linalg.lstsq(others, changes[index])[0]
        if own.is_positive and np.linalg.norm(left) <= limit:
            found.append(
                f"The loads leave the scale of the {own.label} undetermined: any multiple of it "
                "fits as well, so only its ratios mean something. Give a known force, flux or "
                f"source, or keep a part known with {own.parameter.where}.region."
            )
    return found
