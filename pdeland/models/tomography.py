"""Electrical impedance tomography: find the conductivity σ from voltages on electrodes.

The complete electrode model has a potential u in the body and a voltage Uₗ on each electrode:

    div(σ grad u) = 0,    u + zₗ σ ∂u/∂n = Uₗ  and  ∫ σ ∂u/∂n = Iₗ  on electrode l.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pdeland.errors import InputError, require_count
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent, finite_array
from pdeland.operators.observations import RealObservation
from pdeland.operators.pde import PDEOperator
from pdeland.operators.system import System
from pdeland.solvers.inputs import Values
from pdeland.spaces.arrays import ArraySpace, real_array
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

# Currents are often written down with few digits.
_WORST_IMBALANCE = 1e-3
_ROUNDING = 1e-12


def complete_electrode(
    state: Sequence[Any],
    sigma: Any,
    tests: Sequence[Any],
    electrodes: Sequence[ufl.Measure],
    z: Any,
) -> ufl.Form:
    """Return the model's residual, without the currents' term −Σ Iₗ Vₗ.

    Args:
        state: The potential u, and the voltages U in a real element with an entry an electrode.
        sigma: The conductivity.
        tests: The test functions v and V.
        electrodes: The measure of each electrode, such as `ds(3)`.
        z: The contact impedance of each.
    """
    (u, voltages), (v, test_voltages) = state, tests
    form = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    for k, electrode in enumerate(electrodes):
        form += (u - voltages[k]) * (v - test_voltages[k]) / z[k] * electrode
    # A lead to earth carries no current, as the injected ones cancel. It keeps the matrix
    # positive definite, and has the units of its neighbours.
    return form + voltages[0] * test_voltages[0] / z[0] * electrodes[0]


def _factors(matrix: Array) -> tuple[Array, Array]:
    """Return the fewest orthonormal rows, and the coefficients that make the matrix of them."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    kept = sizes > _ROUNDING * sizes[0]
    return left[:, kept] * sizes[kept], right[kept]


class _Body(PDEOperator):
    """The PDE, for any number of current patterns with one matrix."""

    def __init__(
        self, sigma: fem.Function, electrodes: Sequence[ufl.Measure], degree: int, **options: Any
    ) -> None:
        mesh, count = sigma.function_space.mesh, len(electrodes)
        spaces = [
            fem.functionspace(mesh, ("P", degree)),
            fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), (count,))),
        ]
        state = [fem.Function(space, name=n) for space, n in zip(spaces, "uU", strict=True)]
        tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        self.contact_impedance = fem.Constant(mesh, np.ones(count))
        form = complete_electrode(state, sigma, tests, electrodes, self.contact_impedance)
        super().__init__(form, state, sigma, observation=RealObservation(spaces[1]), **options)
        self.residual.solves_per_matrix = max(2 * count, 12)

    def _driven(self, inputs: Values, currents: Array) -> Array:
        return self.residual.jacobian.solver(inputs).solve(self._observe_transposed(currents))

    def potential(self, x: Array, currents: Array) -> fem.Function:
        """Return u, against the mean of the electrodes' voltages."""
        state = self._driven(self._inputs(x), currents)
        return self._as_functions(state - self._observe(state).mean())[0]

    def respond(self, x: Array, currents: Array) -> Tangent:
        """Linearize the electrodes' voltages, one row for each row of currents."""
        self._require_unmoved_mesh()
        if on_any_rank(self.domain.comm, (x <= 0).any()):
            raise InputError(
                "The conductivity must be above zero everywhere. Set its starting value, and "
                "wrap the operator in LogScale or give the penalty a lower bound."
            )
        inputs, residual = self._inputs(x), self.residual

        states = np.array([self._driven(inputs, pattern) for pattern in currents])

        def derivative(h: Array) -> Array:
            solver, direction = residual.jacobian.solver(inputs), self.domain.layout.with_ghosts(h)
            loads = (
                residual.derivative({**inputs, **self._state.values(u)}, 0, direction)
                for u in states
            )
            return np.array([self._observe(-solver.solve(load)) for load in loads])

        def adjoint(w: Array) -> Array:
            # By reciprocity the adjoint's loads are currents too, and only their rank counts.
            mixtures, patterns = _factors(w)
            share = np.zeros(self.domain.layout.local_size)
            for u, pattern in zip(mixtures.T @ states, patterns, strict=True):
                share -= residual.transpose(
                    {**inputs, **self._state.values(u)}, 0, self._driven(inputs, pattern)
                )
            return self._riesz(share)

        return Tangent(np.array([self._observe(u) for u in states]), derivative, adjoint)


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
        tags = electrode.subdomain_data()
        facets = tags.indices[np.isin(tags.values, electrode.subdomain_id())]
        if not on_any_rank(comm, len(facets)):
            raise InputError(f"Electrode {number} has no facets. Check its tag.")
        if on_any_rank(comm, np.isin(facets, used).any()):
            raise InputError(f"Electrode {number} overlaps an earlier one. Check its tag.")
        used = np.append(used, facets)


class Tomography(ArrayOperator):
    """F(σ)[i, j] is measurement j under injection i, by the complete electrode model.

    All injections share one factorisation, and only as many are solved as are linearly independent.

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
        petsc_options: Mapping[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        _require_electrodes(conductivity, electrodes)
        self._count = len(electrodes)
        z = real_array(contact_impedance, "contact_impedance")
        if z.shape not in ((), (self._count,)) or not (np.isfinite(z) & (z > 0)).all():
            raise InputError(
                f"contact_impedance must be one number above zero, or {self._count}: "
                "one an electrode."
            )
        self._set_patterns(injections, measurements, weights)
        degree = require_count("degree", degree)
        self._body = _Body(
            conductivity, electrodes, degree, petsc_options=petsc_options, jit_options=jit_options
        )
        self.domain, self.contact_impedance = self._body.domain, self._body.contact_impedance
        self.contact_impedance.value[:] = z

    def _set_patterns(self, injections: Any, measurements: Any, weights: Any) -> None:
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

    def by_injection(self) -> System:
        """Return the same map with an equation for each injection, for `Sampling`."""
        weights = self.codomain.weights.reshape(self.codomain.shape)
        return System(
            [
                self.with_patterns(currents[None], self.measurements, weights=row[None])
                for currents, row in zip(self.injections, weights, strict=True)
            ]
        )

    def potentials(self, x: Any) -> Iterator[fem.Function]:
        """Yield the potential in the body under each injection, for the conductivity x."""
        sigma = finite_array(self.domain, x, "x")
        return (self._body.potential(sigma, currents) for currents in self.injections)

    def start(self) -> Array:
        return self._body.start()

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        at, space = self._body.respond(x, self._currents), self.codomain

        def readings(voltages: Array) -> Array:
            return (self._mixtures @ voltages @ self.measurements.T).ravel()

        def adjoint(w: Array) -> Array:
            weighted = (space.weights * w).reshape(space.shape)
            return at.adjoint(self._mixtures.T @ weighted @ self.measurements)

        return Tangent(readings(at.value), lambda h: readings(at.derivative(h)), adjoint)
