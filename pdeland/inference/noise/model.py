"""How the readings err."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pdeland.errors import InputError, require_number
from pdeland.inference.matrices import checked_covariance

import numpy as np
from scipy.sparse.linalg import LinearOperator

# `noise_std` counts as much as this many readings. That steadies a fit to 20 readings, and lets a
# few hundred overrule a statement that is wrong.
STATED_READINGS = 10.0


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors of the readings. What is given is exact, and a `std` that is left out is learnt.

    A reading y has the variance std² + (relative · y)².

    Args:
        std: The standard deviation of a reading: one number, or one for each.
        covariance: That of errors which are correlated, as an array or a sparse matrix with a row
            for each reading. A `std` that is given adds to it, and none is learnt.
        relative: The standard deviation as a share of each reading. None means that it is learnt.
        robust: Whether some readings may be outliers, whose errors have Cauchy's heavy tails. Their
            share is learnt.
        confidence: For how many readings the statement counts, if it is not exact. The readings
            then decide a common factor on it.
    """

    std: Any = None
    covariance: Any = None
    _: KW_ONLY
    relative: float | None = 0.0
    robust: bool = False
    confidence: float = math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, but it is {self.robust!r}.")
        if self.relative is not None:
            require_number("relative", self.relative, zero_allowed=True)
        if self.confidence != math.inf:
            require_number("confidence", self.confidence)
            if not self.is_stated:
                raise InputError("confidence applies only to a noise of which nothing is learnt.")
        if self.covariance is None:
            return
        if isinstance(self.covariance, LinearOperator):
            raise InputError("The noise's covariance must be an array or a sparse matrix.")
        if self.robust or self.relative is None:
            raise InputError(
                "Outliers and a relative error that is learnt need readings whose errors are "
                "independent. Give std in place of the covariance, or leave those out."
            )
        vars(self)["covariance"] = checked_covariance(self.covariance, "The noise's covariance")

    @property
    def is_stated(self) -> bool:
        """Whether its whole size is given."""
        return self.covariance is not None or (self.std is not None and self.relative is not None)

    def __str__(self) -> str:
        parts = ["the given covariance"] * (self.covariance is not None)
        if isinstance(self.std, int | float):
            parts += [f"a standard deviation of {self.std:.3g}"] * bool(self.std)
        elif isinstance(self.std, np.ndarray):
            low, high = np.nanmin(self.std), np.nanmax(self.std)
            parts.append(f"standard deviations from {low:.3g} to {high:.3g}")
        elif self.std is not None:
            parts.append("a standard deviation for each reading")
        elif self.covariance is None:
            parts.append("a standard deviation that is to be learnt")
        if self.relative != 0:
            share = f"{100 * self.relative:.3g}%" if self.relative else "a share to be learnt"
            parts.append(f"{share} of each reading")
        return "normal errors with " + " plus ".join(parts) + ", and outliers" * bool(self.robust)
