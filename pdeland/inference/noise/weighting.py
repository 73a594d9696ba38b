"""From a `Noise` to a norm in which the readings' errors are independent and alike."""

import math
from dataclasses import dataclass, replace
from typing import Any

from pdeland.errors import InputError, warn
from pdeland.inference.noise.model import STATED_READINGS, Noise
from pdeland.operators.base import ArrayOperator
from pdeland.operators.composite.reweighted import Reweighted, Whitened, has_entries
from pdeland.penalties.convex import as_field
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.nodes import NodeSpace
from pdeland.spaces.product import ProductSpace, factors
from pdeland.spaces.stacks import diagonal_weights

import numpy as np
import scipy.sparse as sp

# Quadrature weights vary by a factor of 2 or 4. Weights that vary more were meant as precisions.
_QUADRATURE_SPREAD = 4.001
# A relative error that is to be learnt starts from this.
_FIRST_RELATIVE = 0.03


def entrywise(value: object, space: Space, name: str, default: float) -> Array:
    """Return the array form of None, a number, an element, or a list of those for a product."""
    if isinstance(space, ProductSpace) and isinstance(value, list | tuple):
        if len(value) == len(space.parts):
            pieces = zip(value, space.parts, strict=True)
            return np.concatenate([entrywise(v, part, name, default) for v, part in pieces])
        if len(value) != space.size:
            raise InputError(f"{name} has {len(value)} entries, but needs {len(space.parts)}.")
        value = np.asarray(value)
    if isinstance(value, str | bool):
        raise InputError(f"{name} must be a number or an element of its space, not {value!r}.")
    if isinstance(value, np.ndarray) and not isinstance(space, ProductSpace) and value.ndim:
        value = np.where(np.isnan(array := space.array(value)) & ~space.counted, default, array)
    return np.full(space.size, default if value is None else as_field(value, space, name))


def _deviations(given: object, space: Space, used: Array, name: str) -> Array:
    if isinstance(given, np.ndarray) and given.size == space.size:
        given = np.where(used, real_array(given, name).ravel(), 1.0)
    try:
        return np.where(used, entrywise(given, space, name, 1.0), 1.0)
    except InputError as error:
        raise InputError(f"{name} must be one number, or one for each reading. {error}") from None


@dataclass(frozen=True, eq=False)
class Weighting:
    """An operator and its data, in a norm that suits the noise.

    Attributes:
        noise: As it was given.
        unit: The stated standard deviation of a reading in that norm, or None.
        level: The norm that the noise is expected to have, or None.
        parts: If the shape of the variance is learnt, its absolute and its relative part at first.
    """

    operator: ArrayOperator
    data: Array
    noise: Noise
    unit: float | None
    level: float | None
    parts: Array | None = None

    def learnt(self, variance: float, sizes: Array | None) -> Noise:
        """Describe the noise, given s² and the factors on `parts`. Collective."""
        noise, space = replace(self.noise, confidence=math.inf), self.operator.codomain
        if self.parts is not None and sizes is not None:
            absolute, relative = np.sqrt(sizes * [space.largest(own) for own in self.parts])
            largest = space.largest(np.abs(self.data[space.counted])) or 1.0
            std = float(absolute) if noise.std is None else noise.std
            return replace(noise, std=std, relative=float(relative / largest))
        if self.unit and variance == self.unit**2:
            return noise
        factor = math.sqrt(variance) / (self.unit or 1.0)
        if noise.covariance is not None or noise.relative:
            return replace(
                noise,
                std=None if noise.std is None else factor * np.asarray(noise.std)[()],
                covariance=None if noise.covariance is None else factor**2 * noise.covariance,
                relative=factor * (noise.relative or 0.0),
            )
        weights = diagonal_weights(space)
        if weights is None:
            return replace(noise, std=math.sqrt(variance))
        each = np.sqrt(variance / np.where(space.counted, weights, np.nan))
        highest, lowest = (s * space.largest(s * each[space.counted]) for s in (1, -1))
        return replace(
            noise, std=highest if highest == lowest else np.nan_to_num(each, nan=highest)
        )


def stated_noise(space: Space, noise_std: object, robust: bool) -> Noise:
    """Return the noise for which `noise_std` and `robust` are short."""
    if noise_std is None:
        return Noise(robust=robust)
    own = diagonal_weights(space)
    is_quadrature = any(isinstance(part, NodeSpace) for part in factors(space))
    if own is not None and not is_quadrature and np.ndim(noise_std) == 0 and noise_std == 1:  # type: ignore[arg-type]
        # This says that the readings' own weights are their precisions.
        return Noise(_Precisions(), robust=robust, confidence=STATED_READINGS)
    return Noise(noise_std, robust=robust, confidence=STATED_READINGS)


class _Precisions:
    """Stands for the standard deviations that the readings' own weights imply."""


def _correlated(
    operator: ArrayOperator, data: Array, noise: Noise, used: Array, variances: Array
) -> Weighting:
    space, matrix = operator.codomain, noise.covariance
    if not all(isinstance(part, ArraySpace) for part in factors(space)):
        raise InputError("A covariance needs readings that are arrays, and not fields. Give std.")
    if matrix.shape[0] != space.size:
        raise InputError(
            f"The noise's covariance has {matrix.shape[0]} rows, but there are {space.size} "
            "readings."
        )
    matrix = (matrix.toarray() if sp.issparse(matrix) else matrix)[np.ix_(used, used)]
    try:
        factor = np.linalg.cholesky(matrix + np.diag(variances[used]))
    except np.linalg.LinAlgError:
        raise InputError(
            "The noise's covariance is singular, which makes a combination of the readings exact. "
            "Add the independent part of their errors as std."
        ) from None
    whitened = Whitened(Reweighted(operator, 1.0 * used), factor)
    return Weighting(whitened, whitened.whiten(data), noise, 1.0, math.sqrt(len(factor)))


def _first_parts(noise: Noise, absolute: Array, squares: Array, space: Space) -> Array:
    """Return the absolute and the relative part of the variance, with a guess for one left out."""
    typical = space.total(squares.sum()) / space.count(squares > 0) if space.largest(squares) else 1
    relative = _FIRST_RELATIVE if noise.relative is None else noise.relative
    if noise.std is None:
        absolute = np.full(len(squares), relative**2 * typical)
    return np.array([absolute, relative**2 * squares])


def weighted(operator: ArrayOperator, data: Array, noise: Noise, name: str = "std") -> Weighting:
    """Return the operator in a norm in which all readings have one standard deviation."""
    space = operator.codomain
    used, own = space.counted & ~np.isnan(data), diagonal_weights(space)
    if on_any_rank(space.comm, (lost := space.counted & ~used).any()):
        warn(f"Left out {space.count(lost)} readings that are NaN.")
    weights, unit, parts = used * (1.0 if own is None else own), None, None
    if isinstance(noise.std, _Precisions):
        unit = 1.0
    elif noise.is_stated or noise.relative != 0:
        std = (
            np.zeros(space.size) if noise.std is None else _deviations(noise.std, space, used, name)
        )
        squares = np.where(used, data, 0.0) ** 2
        variances = std**2 + (noise.relative or 0.0) ** 2 * squares
        if not noise.is_stated:
            variances = (parts := _first_parts(noise, std**2, squares, space)).sum(axis=0)
        is_exact = (variances == 0) & (noise.covariance is None)
        if on_any_rank(space.comm, (used & (~np.isfinite(variances) | (std < 0) | is_exact)).any()):
            raise InputError(f"{name} must be finite and above 0. If it is unknown, leave it out.")
        if noise.covariance is not None:
            return _correlated(operator, data, noise, used, variances)
        unit, weights = math.sqrt(space.largest(variances[used])), 1.0 * used
        if parts is not None or space.largest(variances[used]) != -space.largest(-variances[used]):
            unit, weights = 1.0, used / np.where(used, variances, 1.0)
        _warn_of_replaced(own, weights, used, space, name)
    norm = math.sqrt(space.count(used))
    if not has_entries(space) and not on_any_rank(space.comm, (weights != 1).any()):
        if noise.robust:
            operator = Reweighted(operator, weights)  # This refuses it.
        norm = space.norm(space.random(np.random.default_rng(0)))
    elif own is None or on_any_rank(space.comm, (weights != own).any()):
        operator = Reweighted(operator, weights)
    unit = unit if noise.is_stated else None
    return Weighting(operator, data, noise, unit, unit and unit * norm, parts)


def _warn_of_replaced(own: Any, weights: Array, used: Array, space: Space, name: str) -> None:
    if own is None:
        return
    ratios = own[used] / weights[used]
    differ = space.largest(ratios) > -_QUADRATURE_SPREAD * space.largest(-ratios)
    if differ and space.largest(own[used]) > -space.largest(-own[used]):
        warn(f"{name} replaces the weights of the readings.")
