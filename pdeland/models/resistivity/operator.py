"""The map from the logarithm of the resistivity to those of the apparent resistivities."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from pdeland.errors import InputError, SolverError, require_count, warn
from pdeland.meshes.domain import Domain
from pdeland.meshes.generators.terrain import Terrain
from pdeland.meshes.limits import memory_in_bytes
from pdeland.models.resistivity import readings
from pdeland.models.resistivity.ground import Ground, built_ground, further_for, given_ground
from pdeland.models.resistivity.potentials import Potentials
from pdeland.models.resistivity.response import SurveyResponse, cell_means, grouped
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent, finite_array
from pdeland.readings.surveys import Survey
from pdeland.spaces.arrays import ArraySpace
from pdeland.spaces.base import Array
from pdeland.spaces.fields import FieldSpace

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI

_ELEMENTS = {"P1": ("P", 1), "Q1": ("P", 1), "DG0": ("DG", 0)}
# A reading whose four potentials cancel to less than this share has no usable geometric factor.
_LEAST_SIGNAL = 1e-5
# Nor has one that the mesh misses by more than this share, in uniform ground.
_WORST_MISS = 0.2
# Past a contrast of e to this power, a factorisation has no digits left.
_WIDEST_RANGE = 30.0
# The Jacobian is kept if it takes less than this share of the memory.
_MEMORY_SHARE = 0.1


class Resistivity(ArrayOperator[fem.Function, Array]):
    """F: log ρ ↦ log ρₐ, for the resistivity ρ and each reading's apparent resistivity ρₐ, in Ωm.

    Profiles are modelled in 2.5-D. Every rank must make it, with the same survey.

    Args:
        survey: The electrodes and readings.
        relative_error: That of readings for which the survey has none, such as 0.03.
        voltage_error: An error in volts, whose share of each voltage is added to the relative one.
            The two together replace the survey's own errors.
        mesh: A mesh of your own, with the elevation as its last coordinate. By default the unknown
            covers the surveyed region, and its values at the edge go on beyond it.
        depth: How deep that region goes. By default it is 0.4 of the longest reading's length.
        interfaces: Depths at which that mesh has faces, for layers that are known to end there.
        refine: How many times to halve its cells' sizes.
        element: The unknown's, "P1" or "DG0".
        degree: That of the potentials.
        weights: Those of the readings in the norm of the data; by default 1.
        comm: The ranks that share the work, unless `mesh` says so.

    Attributes:
        data: The measured log ρₐ, with NaN for readings that are left out.
        noise_std: Each reading's relative error, or None if they are not known.
        geometric_factors: ρₐ over the resistance, such that uniform ground has ρₐ = ρ.
        is_closed: Whether no current leaves the mesh, as in a tank or a trunk.
        mesh_error: On level ground, the largest relative error of a reading as the mesh gives it
            for a half-space. It is divided out of F. Otherwise None.
        notes: What was assumed, and what was done with unusable readings, in sentences.
    """

    domain: FieldSpace
    codomain: ArraySpace
    # Ground has sharp contacts, beside which higher orders ring. And a survey's stated errors allow
    # for faults of the model, such as misplaced electrodes, which a closer fit draws as structure.
    smoothness_order = 1
    least_chi_squared = 0.2

    def __init__(
        self,
        survey: Survey,
        *,
        relative_error: float | None = None,
        voltage_error: float | None = None,
        mesh: Mesh | Domain | Ground | None = None,
        depth: float | None = None,
        interfaces: Sequence[float] = (),
        refine: int = 0,
        element: str = "P1",
        degree: int = 2,
        weights: npt.ArrayLike | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if not isinstance(survey, Survey):
            raise InputError("Resistivity needs a Survey. Read a file with read_survey first.")
        if element not in _ELEMENTS:
            raise InputError(f'element must be "P1" or "DG0", but it is {element!r}.')
        if require_count("degree", degree) > 2:
            raise InputError(f"degree must be 1 or 2, but it is {degree}.")
        self.survey, self.notes = survey, list(survey.notes)
        self.noise_std = readings.relative_errors(survey, relative_error, voltage_error, self.notes)
        is_sound = readings.sound_readings(survey)
        if mesh is None:
            mesh = built_ground(survey, comm, depth=depth, interfaces=interfaces, refine=refine)
        elif depth is not None or len(interfaces) or refine:
            raise InputError("depth, interfaces and refine do not apply to a mesh of your own.")
        if not isinstance(mesh, Ground):
            mesh = given_ground(survey, mesh.mesh if isinstance(mesh, Domain) else mesh)
        self.ground = mesh
        self.domain = FieldSpace(fem.functionspace(mesh.mesh, _ELEMENTS[element]))
        self._means = cell_means(self.domain.function_space, mesh)
        first, last = self.domain.layout.index_map.local_range
        self._own_means = self._means[:, first:last]

        used = np.setdiff1d(survey.abmn[is_sound], [0]) - 1
        distances = survey.distances[is_sound]
        extremes = float(np.nanmin(distances)), float(np.nanmax(distances)) * further_for(survey)
        is_solved_for = (survey.abmn > 0) & is_sound[:, None]
        self._groups = grouped(np.where(is_solved_for, np.searchsorted(used, survey.abmn - 1), -1))
        excess: Array | float = 0.0
        if mesh.levelled:
            excess = self._excess(mesh.levelled, Potentials(mesh.levelled, used, extremes, degree))
        self._potentials = Potentials(mesh, used, extremes, degree)
        self._last: SurveyResponse | None = None
        self._set_factors(is_sound, excess)
        self.data = self._measured()
        given = ArraySpace(len(self.data), weights).weights
        is_plan = survey.resistance is None and survey.apparent_resistivity is None
        is_used = np.isfinite(self.geometric_factors if is_plan else self.data)
        self.codomain = ArraySpace(len(self.data), np.where(is_used, given, 0.0))
        level = 0.0 if is_plan else float(np.nanmedian(self.data))
        self.domain.origin = lambda: np.full(self.domain.size, level)
        for note in self.notes:
            warn(note)

    def _excess(self, level: Ground, potentials: Potentials) -> Array:
        """Return by how much a level mesh exceeds a half-space. It errs alike under topography."""
        found = SurveyResponse(potentials, self._groups, np.zeros(len(level.owners))).resistances
        survey = replace(self.survey, electrodes=level.electrodes)
        with np.errstate(invalid="ignore"):
            terms = readings.level_ground_terms(survey, -level.electrodes[:, -1]).sum(axis=(1, 2))
        return np.nan_to_num(found - terms, posinf=0.0, neginf=0.0)

    def _set_factors(self, is_sound: Array, excess: Array | float) -> None:
        """Solve for uniform ground. Dividing by that response removes most of the mesh's error."""
        survey, potentials = self.survey, self._potentials
        self.is_closed = potentials.is_closed
        if potentials.is_closed and (survey.abmn[is_sound] == 0).any():
            raise InputError(
                "The electrodes reach the mesh's sides, so it counts as a closed body, which can "
                "have no remote electrode. Extend the mesh well beyond the electrodes."
            )
        if potentials.is_closed and not survey.is_body:
            self.notes.append("The electrodes reach the mesh's sides, so no current leaves it.")
        self._is_level = potentials.level is not None and not potentials.is_closed
        if terrain := self.ground.terrain:
            depths, self.notes = terrain.depths, self.notes + terrain.notes
        elif potentials.is_closed:
            depths = np.zeros(len(survey.electrodes))
        else:
            depths = _depths_in_own_mesh(survey, potentials.level)
        terms = np.where(is_sound[:, None, None], readings.level_ground_terms(survey, depths), 0)
        self._level_response, sizes = terms.sum(axis=(1, 2)), np.abs(terms).sum(axis=(1, 2))
        uniform = self._solved(np.zeros(self.domain.size))[0].resistances
        exact = self._level_response if self._is_level else uniform - excess
        with np.errstate(all="ignore"):
            misses = np.abs(uniform / exact - 1)
        is_usable = (np.abs(exact) > _LEAST_SIGNAL * sizes) & (misses <= _WORST_MISS)
        if is_usable.sum() < is_sound.sum() / 2:
            raise InputError(
                "The model cannot give most readings even for uniform ground. Check the "
                "electrodes, and that the mesh is fine around them and goes far beyond."
            )
        for mask, reason in (
            (~is_sound, "two of the electrodes being at one place, or a pair being remote"),
            (is_sound & ~is_usable, "a voltage that nearly vanishes in uniform ground"),
        ):
            if mask.any():
                count = readings.counted(mask, "was", "were")
                self.notes.append(f"{count} left out for {reason} ({readings.listed(mask)}).")
        self.geometric_factors = 1 / np.where(is_usable, exact, np.nan)
        self.mesh_error = float(misses[is_usable].max()) if self._is_level else None
        self._scales = 1 / np.where(is_usable, uniform, np.inf)

    def _measured(self) -> Array:
        survey, factors = self.survey, self.geometric_factors
        stated = survey.apparent_resistivity if survey.resistance is None else survey.resistance
        if stated is None:
            return np.full(len(factors), np.nan)
        if survey.resistance is not None:
            apparent = stated * factors
        elif self._potentials.is_closed:
            apparent = np.where(np.isfinite(factors), stated, np.nan)
        else:
            apparent = stated * self._level_response * factors
            if not self._is_level:
                self.notes.append(
                    "The apparent resistivities were taken to come from the formula for level "
                    "ground. If they allow for the topography already, add their column k."
                )
        data = np.log(readings.with_right_signs(apparent, stated, self.notes))
        if np.isnan(data).all():
            raise InputError("The survey has no usable reading. " + " ".join(self.notes))
        return data

    def _solved(self, x: Array) -> tuple[SurveyResponse, float]:
        """Return the solution for ρ over its least value, and the logarithm of that value."""
        comm = self.domain.comm
        logs = self._means @ (np.concatenate(comm.allgather(x)) if comm.size > 1 else x)
        least = float(logs.min())
        if not np.ptp(logs) <= _WIDEST_RANGE:
            raise SolverError(
                f"The resistivity spans a factor of e^{np.ptp(logs):.3g}, which is too much to "
                "solve for. The unknown is its logarithm."
            )
        if self._last is None or not np.array_equal(self._last.logs, logs - least):
            self._last = None  # Frees its memory first.
            self._last = SurveyResponse(self._potentials, self._groups, logs - least)
        return self._last, least

    def apparent_resistivities(self, x: fem.Function | Array) -> Array:
        """Return each reading's ρₐ for the log resistivity x. Unlike exp F(x), it has a sign."""
        solved, least = self._solved(finite_array(self.domain, x, "x"))
        values = np.exp(least) * self._scales * solved.resistances
        return np.where(self._scales != 0, values, np.nan)

    def coverage(self, x: fem.Function | Array, noise_std: Array | None = None) -> fem.Function:
        """Return how strongly the readings respond to log ρ in a unit of area or volume.

        That is the norm of their change, each over its deviation, which is by default the
        operator's own `noise_std`, or else 1.
        """
        solved, means = self._solved(finite_array(self.domain, x, "x"))[0], self._own_means
        slopes = self._scales * _logarithm(self._scales * solved.resistances)[1]
        deviations = next(own for own in (noise_std, self.noise_std, 1.0) if own is not None)
        cells = np.flatnonzero(np.diff(means.indptr) * self.ground.is_inner)
        norms = np.zeros(means.shape[0])
        for part, block in solved.by_cells(cells, slopes * self.codomain.counted / deviations):
            norms[part] = np.linalg.norm(block, axis=1)
        return self.domain.element(norms @ means / self.domain.weights)

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        solved, least = self._solved(x)
        logs, slopes = _logarithm(np.where(self._scales != 0, self._scales * solved.resistances, 1))
        slopes, domain, codomain = slopes * self._scales, self.domain, self.codomain
        entries = codomain.size * domain.layout.index_map.size_global
        fits = 8 * entries < _MEMORY_SHARE * self._memory

        def matrix() -> Array:
            return solved.matrix(self._own_means, slopes)

        def blocks() -> Iterator[tuple[Array | slice, Array]]:
            if fits:
                return iter([(slice(None), matrix().T)])
            return solved.blocks(self._own_means, slopes)

        def derivative(h: Array) -> Array:
            parts = (h[columns] @ block for columns, block in blocks())
            return domain.total(sum(parts, np.zeros(codomain.size)))

        def adjoint(w: Array) -> Array:
            dual = np.where(codomain.counted, w, 0.0) * codomain.weights
            result = np.zeros(domain.size)
            for columns, block in blocks():
                result[columns] += block @ dual
            return result / domain.weights

        return Tangent(least + logs, derivative, adjoint, matrix=matrix if fits else None)

    @cached_property
    def _memory(self) -> int:
        return min(self.domain.comm.allgather(memory_in_bytes()))


def _logarithm(ratios: Array) -> tuple[Array, Array]:
    """Return the logarithm and its slope, of ρₐ over the least ρ.

    On the way to the answer a reading may change its sign. So below a hundredth, the logarithm
    goes on as an inverse hyperbolic sine.
    """
    floor = 0.01
    above, below = np.maximum(ratios, floor), np.minimum(ratios / floor - 1, 0)
    return np.log(above) + np.arcsinh(below), 1 / (above * np.hypot(1, below))


def _depths_in_own_mesh(survey: Survey, level: float | None) -> Array:
    if level is not None:
        return np.maximum(level - survey.electrodes[:, -1], 0.0)
    return Terrain(survey.electrodes, survey.surface).depths
