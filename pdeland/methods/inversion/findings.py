"""What the posterior adds to a result."""

from collections.abc import Iterator
from typing import Any

from pdeland.inference.error_bars import ErrorBars
from pdeland.inference.gauss_newton import GaussNewton
from pdeland.inference.priors.average import Average, kind_of
from pdeland.inference.priors.base import Prior
from pdeland.inference.priors.blend import length_over_reach
from pdeland.inference.priors.matern import Matern
from pdeland.inference.unknowns import Unknowns
from pdeland.methods.misfit import Evaluation
from pdeland.methods.result import Status
from pdeland.methods.stops.noise_check import NoiseCheck
from pdeland.methods.verdict.diagnosis import Diagnosis
from pdeland.methods.verdict.unknowns import with_unknowns
from pdeland.penalties.base import Penalty
from pdeland.penalties.convex import Box
from pdeland.penalties.separable import Separable
from pdeland.penalties.smoothness.penalty import Smoothness
from pdeland.penalties.sparsity import Sparsity
from pdeland.penalties.total_variation.penalty import TotalVariation
from pdeland.spaces.base import Array
from pdeland.spaces.joint import JointSpace

import numpy as np

_KINDS = {"smooth": "a smooth unknown", "tv": "total variation", "l1": "sparsity"}


def penalty_like(priors: list[Prior], unknowns: Unknowns, bounds: tuple[Array, Array]) -> Penalty:
    """Return the penalty that is most like each unknown's prior, or like its heaviest member."""
    space, parts = unknowns.space, list[Penalty]()
    for prior, grid, lower, upper in zip(
        priors, unknowns.grids, *map(space.split, bounds), strict=True
    ):
        members = prior.members if isinstance(prior, Average) else [prior]
        weights = prior.weights if isinstance(prior, Average) else None
        kind, smooth = kind_of(members[int(np.argmax(weights or 1))]), members[0]
        if kind != "smooth":
            parts.append((Sparsity if kind == "l1" else TotalVariation)(lower=lower, upper=upper))
        elif isinstance(smooth, Matern) and smooth.length and smooth.order:
            beta = (smooth.length / length_over_reach(smooth.order, grid.dimension)) ** 2
            order = min(round(smooth.order), 4)
            parts.append(Smoothness(beta, order=order, lower=lower, upper=upper))
        else:
            parts.append(Box(lower, upper))
    return Separable(parts) if isinstance(space, JointSpace) else parts[0]


class Findings:
    """Describes the end of the Gauss–Newton steps. Every rank must make it."""

    # Steps that end unsettled, this many standard deviations from their goal, have stalled.
    _ASTRAY = 3.0

    def __init__(
        self, steps: GaussNewton[Evaluation], bars: ErrorBars, bounds: tuple[Array, Array]
    ) -> None:
        self._steps, self._bars, self._bounds = steps, bars, bounds
        self._learning, mixture = steps.learning, steps.mixture
        noise, self._unknowns = self._learning.noise, self._learning.unknowns
        data, any_one = mixture.reduction.at(steps.at, steps.values), mixture.heaviest
        gap = any_one.rotated(data.signal) - any_one.response(steps.values)
        square = data.outside + any_one.variance * gap @ gap
        stated = noise.scale.stated if noise.noise.is_stated else None
        self._check = NoiseCheck(float(square), noise.trusted(data.count), mixture.freedom, stated)

    @property
    def status(self) -> Status:
        is_exact = self._learning.noise.is_negligible
        is_astray = self._steps.distance > self._ASTRAY and not is_exact
        return Status.STALLED if is_astray else self._check.status

    def _remarks(self, risks: dict[str, float]) -> Iterator[str]:
        yield self._check.remark("It is the posterior's mode")
        if len(risks) > 1:
            yield f"The data prefers {_KINDS[self._learning.preferred_kind]}."
        if not self._learning.fit.is_whole:
            yield "The data holds more detail than the result shows."

    def _notes(self) -> Iterator[str]:
        if self._check.lacks_readings:
            yield "Too few readings are left over to learn the noise, on which the error bars rest."
        if self._learning.noise.is_redundant:
            yield (
                "The readings agree with each other far better than with the model. They may share "
                "their errors, or the model may err. The noise was learnt from that larger error."
            )
        if self._steps.distance > 1 and not self._learning.noise.is_negligible:
            yield (
                "The Gauss–Newton steps did not settle, so the result is less sure than its error "
                "bars. Try another start, or state more of the prior."
            )

    def attributes(self) -> dict[str, Any]:
        """Return those of the result."""
        learning, unknowns = self._learning, self._unknowns
        priors, risks = learning.learnt_priors(), learning.risks()
        diagnosis = Diagnosis(scatter=self._check.ratio, notes=list(self._notes()))
        return {
            "prior": priors if isinstance(unknowns.space, JointSpace) else priors[0],
            "noise": learning.noise.learnt(),
            "penalty": penalty_like(priors, unknowns, self._bounds).bind(unknowns.space),
            "degrees_of_freedom": self._bars.resolved,
            "risks": risks,
            "distrusted": learning.noise.distrusted(),
            "remarks": tuple(self._remarks(risks)),
            "_diagnosis": with_unknowns(diagnosis, self._bars),
        }
