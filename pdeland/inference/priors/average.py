"""An average of priors, and the default one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from pdeland.errors import InputError, require_number
from pdeland.inference.grid import Grid
from pdeland.inference.priors.base import Prior
from pdeland.inference.priors.edges import Edges
from pdeland.inference.priors.matern import Matern
from pdeland.inference.priors.normal import Normal
from pdeland.inference.priors.spots import OnBound, Spots
from pdeland.inference.unknowns import Unknown
from pdeland.spaces.base import Array

import numpy as np

# The names that `penalty` takes, and the kinds of prior that belong to each.
KINDS: dict[str, tuple[type[Prior], ...]] = {"tv": (Edges,), "l1": (Spots,), "smooth": (Prior,)}
# Each further member gives up this much weight, so that one which hardly counts costs nothing.
_LEAST_WEIGHT = 0.01
# Stacking lowers the deviance by about this much even if the first member is right.
_CHANCE_GAIN = 3.0


@dataclass(frozen=True, eq=False)
class Average(Prior):
    """Several priors, whose posteriors are averaged.

    Args:
        members: The priors.
        weights: Their shares. By default each goes by how well it predicts readings that were left
            out, in five-fold cross-validation.
    """

    members: Sequence[Prior]
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        members = self.members
        if not (isinstance(members, list | tuple) and members) or not all(
            isinstance(own, Prior) and not isinstance(own, Average) for own in members
        ):
            raise InputError(
                "An Average takes a list of other priors, such as [Matern(), Edges()]."
            )
        if self.weights is not None:
            given = [
                require_number("A weight", w, zero_allowed=True) for w in np.ravel(self.weights)
            ]
            if len(given) != len(members) or not sum(given):
                raise InputError(
                    f"The Average needs {len(members)} weights, of which one is above 0."
                )
            vars(self)["weights"] = [weight / sum(given) for weight in given]

    def bind(self, unknown: Unknown) -> Self:
        return self._with(members=[own.bind(unknown) for own in self.members])

    def mean_array(self, grid: Grid) -> Array | None:
        return self.members[0].mean_array(grid)

    def __str__(self) -> str:
        if self.weights is None:
            return "an average of " + "; ".join(map(str, self.members))
        pairs = sorted(zip(self.weights, self.members, strict=True), key=lambda pair: -pair[0])
        shown = [f"{weight:.0%} {own}" for weight, own in pairs if weight >= 0.005]
        return str(pairs[0][1]) if len(shown) == 1 else "an average of " + "; ".join(shown)


def stacked(squares: Array, count: float) -> tuple[Array, Array]:
    """Return the weights under which the members predict best together, and each one's deviance.

    This is stacking. Its weights also fit the noise a little, so they are shrunk towards the first
    member as by James and Stein. So that one decides where the readings cannot.

    Args:
        squares: The products of the members' residuals in cross-validation.
        count: The number of readings.
    """
    from scipy.optimize import nnls  # Slow to import, and only an average needs it.

    squares = squares / (squares[0, 0] or 1.0) + 1e-12 * np.eye(len(squares))
    # The least of wᵀ squares w on the simplex is a multiple of that of wᵀ squares w − 2 Σw.
    factor = np.linalg.cholesky(squares)
    weights = nnls(factor.T, np.linalg.solve(factor, np.ones(len(squares))))[0]
    weights /= weights.sum()
    gain = count * np.log(squares[0, 0] / (weights @ squares @ weights))
    weights[1:] *= 1 - _CHANCE_GAIN / max(gain, _CHANCE_GAIN)
    weights[1:] = np.maximum(weights[1:] - _LEAST_WEIGHT, 0) / (1 - _LEAST_WEIGHT)
    weights[0] = 1 - weights[1:].sum()
    deviances = count * np.log(squares.diagonal())
    return weights, deviances - deviances.min()


def kind_of(prior: Prior) -> str:
    return next(name for name, types in KINDS.items() if isinstance(prior, types))


@dataclass(frozen=True, eq=False)
class Automatic(Prior):
    """Stands for the prior that `penalty` names, until the unknown is known.

    Args:
        kind: "auto", one of `KINDS`, or None for the default.
        mean: The pattern of a field, up to its level, if it is known.
    """

    kind: str | None = None
    mean: Any = None

    def resolved(self, unknown: Unknown, order: int | None, *, is_alone: bool = True) -> Prior:
        """Return the prior. `order` is that of a smooth field, if the physics says so.

        That also makes a smooth field the default.
        """
        grid, kind = unknown.grid, self.kind or "auto"
        if kind == "l1" and (is_alone or not grid.is_numbers):
            is_level = self.mean is None and not np.ptp(unknown.start)
            return Spots(float(unknown.start[0]) if is_level else self.mean)
        if grid.points is None or (grid.is_numbers and kind != "tv"):
            return Normal(None)
        if kind == "tv":
            return Edges()
        members: list[Prior] = [Matern(self.mean, order=order, free_level=self.mean is not None)]
        if grid.may_be_unordered:
            members.append(Normal(None))
        if (np.isfinite(unknown.lower) | np.isfinite(unknown.upper))[unknown.is_free].any():
            members.append(OnBound())
        if kind == "auto" and not (order and self.kind is None):
            # In log scale, readings saturate before a peak's height, which spots would extrapolate.
            members += [Edges()] if unknown.is_log else [Edges(), Spots(self.mean)]
        return Average(members) if len(members) > 1 else members[0]
