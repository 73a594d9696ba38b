"""Whether the readings scatter as much as the user said."""

import math
from dataclasses import dataclass

from pdeland.methods.result import Status
from pdeland.methods.stops.spectrum import Scatter


@dataclass(frozen=True)
class NoiseCheck:
    """A fit's squared residual over some readings, with its degrees of freedom.

    Attributes:
        stated: The variance of one reading as the user gave it, or None.
    """

    square: float
    count: float
    freedom: float
    stated: float | None

    # A deviation that is off by the first factor is worth a remark. If the readings scatter by the
    # second factor more, the model is wrong rather than the deviation.
    _REMARKABLE, _UNREACHED = 1.15, 2.0
    # Estimating it needs so many readings, and this share of them, that the fit has not used.
    _FEWEST_SPARE, _LEAST_SPARE = 5, 0.15

    @property
    def variance(self) -> float:
        return Scatter(self.count, 0.0, self.stated).variance(self.square, self.freedom)

    @property
    def ratio(self) -> float:
        """The deviation that the residual shows over the stated one, or 1 if chance explains it."""
        spare = self.count - self.freedom
        if not self.stated or spare < 1:
            return 1.0
        ratio = math.sqrt(self.square / spare / self.stated)
        return ratio if ratio and abs(math.log(ratio)) > 3 / math.sqrt(2 * spare) else 1.0

    @property
    def status(self) -> Status:
        # A fit that bounds hold back can miss by far, and still leave no reading spare.
        is_far = self.square > (self._UNREACHED**2 * self.count + 9) * (self.stated or math.inf)
        return Status.STALLED if self.ratio > self._UNREACHED or is_far else Status.CONVERGED

    @property
    def lacks_readings(self) -> bool:
        """Whether too few are left over to estimate a noise that was not stated."""
        spare = max(self._FEWEST_SPARE, self._LEAST_SPARE * self.count)
        return self.stated is None and self.count - self.freedom < spare

    def remark(self, claim: str = "It has the least estimated risk") -> str:
        count = f"{self.freedom:.0f} degree" + "s" * (round(self.freedom) != 1)
        words = f"{claim}, with {count} of freedom."
        if self.lacks_readings:
            return (
                f"{words} Too few readings are left over to estimate the noise, so the result may "
                "have fitted it, and its error bars may be too narrow. State the noise."
            )
        if self.stated is None:
            return f"{words} The noise was estimated from the residual."
        if 1 / self._REMARKABLE < self.ratio < self._REMARKABLE:
            return words
        return (
            f"{words} The readings scatter about the model by {self.ratio:.2g} times the stated "
            "noise, and the fit has weighed both. Check the noise level and the model."
        )
