"""The complete electrode model's PDE, solved once for each electrode.

With all voltages Uₗ given, the potential solves a Robin problem. Its solutions for one unit voltage
at a time give the conductance matrix, and with it every current pattern, derivative and adjoint.
So the forms do not depend on the number of electrodes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count as naturals

from pdeland._jit import Compiler
from pdeland.errors import InputError, SolverError
from pdeland.operators.stationary.pde import PDEOperator
from pdeland.operators.stationary.reciprocity import field_products
from pdeland.solvers.forms.snapshots import Cache, Values
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import FieldSpace

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags

# A conductance below this share of the largest is rounding: no current flows that way.
_DISCONNECTED = 1e-13
# With this many solves for each matrix, the solver prefers a factorisation.
_MANY_SOLVES = 12


def facets_of(electrode: ufl.Measure) -> Array:
    """Return an electrode's local facets."""
    tags = electrode.subdomain_data()
    return tags.indices[np.isin(tags.values, electrode.subdomain_id())]


def _groups(mesh: Mesh, cells: Sequence[Array]) -> list[int]:
    """Number groups of electrodes within which no two touch one cell. Most bodies need one."""
    numbers = np.repeat(np.arange(len(cells)), [len(own) for own in cells])
    touching = sp.csr_array(
        (np.ones(len(numbers)), (numbers, np.concatenate(cells))),
        shape=(len(cells), 1 + np.concatenate(cells).max(initial=0)),
    )
    clashes, groups = mesh.comm.allreduce((touching @ touching.T).toarray()), list[int]()
    for k, row in enumerate(clashes):
        taken = {groups[other] for other in np.flatnonzero(row[:k])}
        groups.append(next(group for group in naturals() if group not in taken))
    return groups


class _Contacts:
    """The electrodes' admittances 1/z, in the cells beside them: a Function for each group."""

    def __init__(self, mesh: Mesh, electrodes: Sequence[ufl.Measure]) -> None:
        dimension, facets = mesh.topology.dim, [facets_of(e) for e in electrodes]
        mesh.topology.create_connectivity(dimension - 1, dimension)
        links = mesh.topology.connectivity(dimension - 1, dimension)
        cellwise = fem.functionspace(mesh, ("DG", 0))
        self._cells = [cellwise.dofmap.list[links.array[links.offsets[f]], 0] for f in facets]
        self._groups = _groups(mesh, self._cells)
        self._admittances = [fem.Function(cellwise) for _ in range(max(self._groups) + 1)]
        tagged, tags = np.concatenate(facets), np.repeat(self._groups, [len(f) for f in facets])
        order = np.argsort(tagged)
        marks = meshtags(mesh, dimension - 1, tagged[order], tags[order].astype(np.int32))
        self._ds = ufl.Measure("ds", mesh, subdomain_data=marks)

    def integral(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        """Return Σₗ ∫ integrand / zₗ."""
        return sum(a * integrand * self._ds(group) for group, a in enumerate(self._admittances))

    def set(self, admittances: Array) -> None:
        for cells, group, value in zip(self._cells, self._groups, admittances, strict=True):
            self._admittances[group].x.array[cells] = value


@dataclass(frozen=True)
class Response:
    """The body at one conductivity.

    Attributes:
        resistances: Row k has the electrodes' voltages, against their mean, while a unit current
            enters at electrode k and leaves through all in equal parts.
        potentials: Row k has the potential meanwhile, as a local array.
        inputs: The values of the form's Functions.
    """

    resistances: Array
    potentials: Array
    inputs: Values


class Body(PDEOperator):
    """The PDE, for any number of current patterns with one matrix.

    Attributes:
        contact_impedance: z of each electrode.
        areas: The area of each electrode, or its length in 2-D.
    """

    domain: FieldSpace

    def __init__(
        self,
        sigma: fem.Function,
        electrodes: Sequence[ufl.Measure],
        degree: int,
        petsc_options: Mapping[str, object] | None,
        jit_options: dict[str, object] | None,
    ) -> None:
        mesh, count = sigma.function_space.mesh, len(electrodes)
        self.space = fem.functionspace(mesh, ("P", degree))
        u, v = fem.Function(self.space, name="u"), ufl.TestFunction(self.space)
        self._contacts = contacts = _Contacts(mesh, electrodes)
        self.contact_impedance = fem.Constant(mesh, np.ones(count))
        form = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + contacts.integral(u * v)
        super().__init__(form, u, sigma, petsc_options=petsc_options, jit_options=jit_options)
        self.residual.solves_per_matrix = max(count, _MANY_SOLVES)
        self._layout, load = self._state.layouts[0], Compiler(jit_options)(contacts.integral(v))

        def footprint(unit: Array) -> sp.csr_array:
            contacts.set(unit)
            return sp.csr_array(self._layout.accumulate(fem.assemble_vector(load).array)[None])

        # Row l integrates a potential's owned entries over electrode l.
        self._footprints = sp.vstack([footprint(unit) for unit in np.eye(count)], format="csr")
        self.areas = self.domain.total(self._footprints.sum(axis=1))
        self._responses: Cache[Response] = Cache([sigma, *self.residual.knowns], mesh.comm)

    def outlines(self) -> tuple[Array, Array]:
        """Return each electrode's centre, and its radius: half its width in 2-D."""
        points, means = self._layout.coordinates, self._footprints / self.areas[:, None]
        centres, entries = self.domain.total(means @ points), sp.coo_array(means)
        squares = np.sum((points[entries.col] - centres[entries.row]) ** 2, axis=1)
        spreads = np.bincount(entries.row, entries.data * squares, len(centres)).astype(float)
        return centres, np.sqrt(3 * self.domain.total(spreads))

    def _inputs(self, x: Array) -> Values:
        z = self.contact_impedance.value
        if not (np.isfinite(z) & (z > 0)).all():
            raise InputError("Every contact impedance must be above zero.")
        self._contacts.set(1 / z)
        return super()._inputs(x)

    def respond(self, x: Array) -> Response:
        """Solve for the conductivity x."""
        self._require_unmoved_mesh()
        if on_any_rank(self.domain.comm, (x <= 0).any()):
            raise InputError(
                "The conductivity must be above zero everywhere. Set its starting value, and "
                "wrap the operator in LogScale or give the penalty a lower bound."
            )
        inputs = self._inputs(x)
        return self._responses(inputs, lambda: self._response(inputs))

    def _response(self, inputs: Values) -> Response:
        solver = self.residual.jacobian.solver(inputs)
        loads = sp.diags_array(1 / self.contact_impedance.value) @ self._footprints
        fields = solver.solve_many(loads.toarray())
        flows = self.domain.total(loads @ fields.T)
        flows = (flows + flows.T) / 2
        # The diagonal is a difference of huge terms if z is small. The currents' balance is exact.
        np.fill_diagonal(flows, 0)
        conductances, modes = np.linalg.eigh(np.diag(flows.sum(axis=1)) - flows)
        if not conductances[1] > _DISCONNECTED * conductances[-1]:
            raise SolverError("No current can flow between some electrodes. Is the mesh in pieces?")
        modes = modes[:, 1:] - modes[:, 1:].mean(axis=0)
        resistances = modes / conductances[1:] @ modes.T
        potentials = np.array([self._layout.with_ghosts(u) for u in resistances @ fields])
        return Response(resistances, potentials, inputs)

    def _with_state(self, at: Response, potential: Array) -> Values:
        return {**at.inputs, self._state.functions[0]: potential}

    def change(self, at: Response, currents: Array, h: Array) -> Array:
        """Return the derivative of the voltages in the direction h, a row for each current."""
        direction, owned = self.domain.layout.with_ghosts(h), self._layout.owned_size
        loads = [
            self.residual.derivative(self._with_state(at, u), 0, direction)
            for u in currents @ at.potentials
        ]
        return -self.domain.total(np.array(loads) @ at.potentials[:, :owned].T)

    def gradient(self, at: Response, currents: Array, patterns: Array) -> Array:
        """Return the gradient in σ of Σᵢ patternᵢ · (the voltages under currentᵢ)."""
        share, owned = np.zeros(self.domain.layout.local_size), self._layout.owned_size
        for u, p in zip(currents @ at.potentials, patterns @ at.potentials, strict=True):
            share -= self.residual.transpose(self._with_state(at, u), 0, p[:owned])
        return self._riesz(share)

    @property
    def has_slopes(self) -> bool:
        """Whether the mesh is small enough for `slopes`."""
        return self.residual.jacobian.blocks[0, 0].tensor is not None

    def slopes(self, at: Response, currents: Array, patterns: Array) -> Array:
        """Return the slope of each pattern's reading under each current, in each entry of σ."""
        block, fields = self.residual.jacobian.blocks[0, 0], at.potentials
        return field_products(
            block, at.inputs, self.domain.layout, -currents @ fields, patterns @ fields
        )
