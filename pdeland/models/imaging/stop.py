"""A discrepancy principle for an error whose size is known only roughly."""

from pdeland.methods.iterate import Iterate
from pdeland.methods.result import Status
from pdeland.methods.stops.base import Stop


class RelaxingDiscrepancy(Stop):
    """Aims at τδ, and accepts more as the iterations go by, since model error is slow to fit.

    Args:
        largest: The residual that the expected error can explain.
        patience: The iteration from which that is accepted. Soon after, any residual ends the run.
    """

    # The data are combinations of readings, among which an outlier does not stand out.
    advises_on_outliers = False
    # The target hardly moves in the first half of the patience.
    _POWER = 4

    def __init__(self, largest: float, patience: int) -> None:
        self.largest, self.patience = largest, max(patience, 1)

    def threshold(self, noise_level: float | None, tau: float) -> float:
        return self.largest

    def __call__(self, iterate: Iterate) -> bool:
        aim = iterate.run.tau * (iterate.run.misfit.noise_level or 0)
        slack = max(self.largest - aim, self.largest / 10)
        lateness = (iterate.iteration / self.patience) ** self._POWER
        return iterate.residual_norm <= aim + slack * lateness

    def remark(self, status: Status) -> str:
        if status not in (Status.STOPPED, Status.STALLED):
            return ""
        return (
            "The model misses more than the expected share of the change. Check the electrodes' "
            "places and order, and that the reference belongs to this measurement."
        )
