"""Electrical impedance tomography: find the conductivity σ from voltages on electrodes.

The complete electrode model has a potential u in the body and a voltage Uₗ on each electrode:

    div(σ grad u) = 0,    u + zₗ σ ∂u/∂n = Uₗ  and  ∫ σ ∂u/∂n = Iₗ  on electrode l.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from pdeland.errors import InputError, require_count
from pdeland.models.electrode_model import Body, facets_of
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent, finite_array
from pdeland.operators.composite.system import System
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

# Currents are often written down with few digits.
_WORST_IMBALANCE = 1e-3
_ROUNDING = 1e-12
# The most numbers that a rank may hold of the dense Jacobian: 2 GB.
_LARGEST_MATRIX = 250_000_000


def _factors(matrix: Array) -> tuple[Array, Array]:
    """Return the fewest orthonormal rows, and the coefficients that make the matrix of them."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > _ROUNDING * sizes[0]
    return left[:, kept] * sizes[kept], right[kept]


def _patterns(given: npt.ArrayLike, name: str, count: int) -> Array:
    patterns = real_array(given, name)
    if patterns.ndim != 2 or patterns.shape[1] != count or not len(patterns):
        raise InputError(
            f"{name} needs a row for each pattern and a column for each of the {count} "
            f"electrodes, but its shape is {patterns.shape}."
        )
    if not np.isfinite(patterns).all():
        raise InputError(f"{name} has entries that are NaN or infinite. Drop those patterns.")
    if not np.ptp(patterns, axis=1).all():
        row = np.argmin(np.ptp(patterns, axis=1)) + 1
        raise InputError(f"Pattern {row} of {name} is the same on all electrodes. Drop it.")
    return patterns


def _require_electrodes(sigma: fem.Function, electrodes: Sequence[ufl.Measure]) -> None:
    if not isinstance(sigma, fem.Function):
        raise InputError("The conductivity must be a dolfinx Function.")
    if len(electrodes) < 2 or not all(
        isinstance(e, ufl.Measure)
        and e.integral_type() == "exterior_facet"
        and e.subdomain_data() is not None
        for e in electrodes
    ):
        raise InputError(
            "electrodes must list at least two tagged boundary parts, such as [ds(1), ds(2)] "
            'with ds = ufl.Measure("ds", subdomain_data=facet_tags).'
        )
    comm, used = sigma.function_space.mesh.comm, np.zeros(0, dtype=int)
    for number, electrode in enumerate(electrodes, start=1):
        facets = facets_of(electrode)
        if not on_any_rank(comm, len(facets)):
            raise InputError(f"Electrode {number} has no facets. Check its tag.")
        if on_any_rank(comm, np.isin(facets, used).any()):
            raise InputError(f"Electrode {number} overlaps an earlier one. Check its tag.")
        used = np.append(used, facets)


class Tomography(ArrayOperator):
    """F(σ)[i, j] is measurement j under injection i, by the complete electrode model.

    One factorisation and a solve for each electrode give all readings and their derivatives.

    Args:
        conductivity: The unknown Function σ > 0, in P1, Q1 or DG0, on a 2-D or 3-D mesh.
        electrodes: The measure of each electrode, such as `ds(3)`.
        injections: A row for each injection, with the current into each electrode. It sums to 0.
        measurements: A row for each measurement, with the factor of each electrode's voltage. By
            default the voltages themselves are measured, against their mean.
        contact_impedance: z > 0, for all electrodes or for each.
        weights: Of the data's shape, as in `ArraySpace`. 0 ignores a reading, which may be NaN.
        degree: The potential's polynomial degree.
        petsc_options: Options that replace the direct solver.
        jit_options: Passed to `dolfinx.fem.form`.

    Attributes:
        contact_impedance: A Constant with an entry an electrode, which may be changed or fitted.
    """

    codomain: ArraySpace

    def __init__(
        self,
        conductivity: fem.Function,
        electrodes: Sequence[ufl.Measure],
        injections: npt.ArrayLike,
        measurements: npt.ArrayLike | None = None,
        *,
        contact_impedance: npt.ArrayLike,
        weights: npt.ArrayLike | None = None,
        degree: int = 1,
        petsc_options: Mapping[str, object] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        _require_electrodes(conductivity, electrodes)
        self.electrodes, self._count = list(electrodes), len(electrodes)
        z = real_array(contact_impedance, "contact_impedance")
        if z.shape not in ((), (self._count,)) or not (np.isfinite(z) & (z > 0)).all():
            raise InputError(
                f"contact_impedance must be one number above zero, or {self._count}: "
                "one an electrode."
            )
        self._set_patterns(injections, measurements, weights)
        degree = require_count("degree", degree)
        self._body = Body(conductivity, electrodes, degree, petsc_options, jit_options)
        self._like = partial(
            Tomography, degree=degree, petsc_options=petsc_options, jit_options=jit_options
        )
        self.domain, self.contact_impedance = self._body.domain, self._body.contact_impedance
        self.contact_impedance.value[:] = z
        self._unknowns_per_rank = self.domain.dimension / self.domain.comm.size

    def _set_patterns(
        self,
        injections: npt.ArrayLike,
        measurements: npt.ArrayLike | None,
        weights: npt.ArrayLike | None,
    ) -> None:
        currents = _patterns(injections, "injections", self._count)
        imbalance = np.abs(currents.sum(axis=1)) / np.abs(currents).sum(axis=1)
        if imbalance.max() > _WORST_IMBALANCE:
            raise InputError(
                f"The currents of injection {imbalance.argmax() + 1} do not sum to zero. "
                "What flows in must flow out: give the sink a negative current."
            )
        given = np.eye(self._count) if measurements is None else measurements
        factors = _patterns(given, "measurements", self._count)
        self.injections = currents - currents.mean(axis=1, keepdims=True)
        self.measurements = factors - factors.mean(axis=1, keepdims=True)
        self._mixtures, self._currents = _factors(self.injections)
        self._combinations, self._probes = _factors(self.measurements)
        self.codomain = ArraySpace((len(currents), len(factors)), weights)

    def with_patterns(
        self,
        injections: npt.ArrayLike,
        measurements: npt.ArrayLike | None = None,
        *,
        weights: npt.ArrayLike | None = None,
    ) -> "Tomography":
        """Return the operator of other patterns. It shares the matrix and contact impedances."""
        other = copy.copy(self)
        other._set_patterns(injections, measurements, weights)
        return other

    def in_cells(self) -> "Tomography":
        """Return a separate model of this body, whose conductivity is constant in each cell."""
        sigma = fem.Function(fem.functionspace(self._body.space.mesh, ("DG", 0)))
        sigma.interpolate(self.domain.element(self.start()))
        z = self.contact_impedance.value
        return self._like(sigma, self.electrodes, self.injections, contact_impedance=z)

    def by_injection(self) -> System:
        """Return the same map with an equation for each injection, for `Sampling`."""
        weights = self.codomain.weights.reshape(self.codomain.shape)
        return System(
            [
                self.with_patterns(currents[None], self.measurements, weights=row[None])
                for currents, row in zip(self.injections, weights, strict=True)
            ]
        )

    def potentials(self, x: fem.Function | Array) -> Iterator[fem.Function]:
        """Yield the potential in the body under each injection, for the conductivity x."""
        fields = self._body.respond(finite_array(self.domain, x, "x")).potentials

        def potential(currents: Array) -> fem.Function:
            function = fem.Function(self._body.space, name="u")
            function.x.array[:] = currents @ fields
            return function

        return map(potential, self.injections)

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        body, space = self._body, self.codomain
        at, mixtures, currents = body.respond(x), self._mixtures, self._currents

        def derivative(h: Array) -> Array:
            return (mixtures @ body.change(at, currents, h) @ self.measurements.T).ravel()

        def adjoint(w: Array) -> Array:
            weighted = (space.weights * w).reshape(space.shape)
            return body.gradient(at, currents, mixtures.T @ weighted @ self.measurements)

        def matrix() -> Array:
            slopes = body.slopes(at, currents, self._probes)
            slopes = self._combinations @ np.tensordot(mixtures, slopes, 1)
            return slopes.reshape(space.size, len(x))

        value = (self.injections @ at.resistances @ self.measurements.T).ravel()
        fits = space.size * self._unknowns_per_rank <= _LARGEST_MATRIX and body.has_slopes
        return Tangent(value, derivative, adjoint, matrix=matrix if fits else None)
