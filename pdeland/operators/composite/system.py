"""Systems Fᵢ(x) = yᵢ: several experiments on one unknown."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from pdeland.errors import InputError
from pdeland.operators.base import Accuracy, ArrayOperator, Operator, Tangent, as_array_operator
from pdeland.operators.composite.remote_equations import (
    RemoteEquation,
    across_groups,
    joined,
    stacked,
)
from pdeland.operators.composite.wrapper import Wrapper
from pdeland.operators.form_operator import FormOperator
from pdeland.operators.stationary.pde import PDEOperator, offer_dense_jacobians
from pdeland.operators.unknowns import Unknown
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.spaces.base import Array, Space
from pdeland.spaces.collective import on_any_rank
from pdeland.spaces.fields import FunctionStorage, same_space
from pdeland.spaces.product import ProductSpace

import numpy as np
from mpi4py import MPI


def _matrix_key(residual: Residual) -> Hashable:
    modes = residual.state.nullspace
    return residual.matrix_key(), modes.tobytes() if isinstance(modes, np.ndarray) else modes


def _innermost[X, Y](equation: ArrayOperator[X, Y]) -> ArrayOperator[X, Y]:
    return _innermost(equation.inner) if isinstance(equation, Wrapper) else equation


def _share_matrices[X, Y](equations: Sequence[ArrayOperator[X, Y]]) -> None:
    """Let PDE operators with the same matrix use one, with one preconditioner."""
    cores = map(_innermost, equations)
    linear = [core for core in cores if isinstance(core, FormOperator) and core.residual.is_linear]
    keys: dict[Hashable, int] = {}
    labels = [keys.setdefault(_matrix_key(core.residual), len(keys)) for core in linear]
    if not linear:
        return
    groups: dict[Hashable, list[FormOperator[X, Y]]] = defaultdict(list)
    # Dirichlet entries may differ on one rank alone.
    everywhere = zip(*linear[0].residual.state.comm.allgather(labels), strict=True)
    for label, core in zip(everywhere, linear, strict=True):
        groups[label].append(core)
    for group in groups.values():
        first, *others = (core.residual for core in group)
        if others:
            vars(first).pop("jacobian", None)
            first.solves_per_matrix = max(first.solves_per_matrix, 2 + 2 * len(others))
            for residual in others:
                residual.jacobian = first.jacobian
    stationary = [[c for c in group if isinstance(c, PDEOperator)] for group in groups.values()]
    if sum(map(len, stationary)) == len(equations) > len(groups):
        offer_dense_jacobians(stationary)


def _listed_unknowns[X, Y](operator: ArrayOperator[X, Y]) -> Iterator[tuple[int, Unknown]]:
    """Yield the unknowns of the forms, each with its place in this operator's argument."""
    if isinstance(operator, FormOperator):
        yield from enumerate(operator._unknowns)
    elif isinstance(operator, Wrapper) and operator._keeps_unknowns:
        yield from _listed_unknowns(operator.inner)
    elif isinstance(operator, System):
        for equation in operator.equations:
            yield from _listed_unknowns(equation)


def _require_one_order[X, Y](equations: Sequence[ArrayOperator[X, Y]]) -> None:
    first_seen: dict[Hashable, tuple[int, int]] = {}
    for number, equation in enumerate(equations):
        for place, unknown in _listed_unknowns(equation):
            other, its_place = first_seen.setdefault(unknown.key, (number, place))
            if place != its_place:
                raise InputError(
                    f"The unknown at place {its_place} of operator {other} is at place {place} of "
                    f"operator {number}. A System gives every operator the same list of values, "
                    "so list the unknowns in the same order in all."
                )


def _same_inner_product[X](a: Space[X], b: Space[X]) -> bool:
    if isinstance(a, ProductSpace) and isinstance(b, ProductSpace):
        return len(a.parts) == len(b.parts) and all(map(_same_inner_product, a.parts, b.parts))
    if isinstance(a, FunctionStorage) and isinstance(b, FunctionStorage):
        first, second = a.function_space, b.function_space
        # Copies of one mesh serve as well, if they number the entries alike.
        is_alike = same_space(first, second) or not on_any_rank(
            a.comm,
            first.ufl_element() != second.ufl_element()
            or not np.array_equal(first.dofmap.list, second.dofmap.list),
        )
        if not is_alike:
            return False
    ours, theirs = (1.0 if space.weights is None else space.weights for space in (a, b))
    differs = a.size != b.size or not np.allclose(ours, theirs, rtol=1e-10, atol=0)
    return not on_any_rank(a.comm, differs)


class System[X](ArrayOperator[X, list[Any]]):
    """F(x) = [F₁(x), …, F_N(x)], whose data is a list.

    PDE operators whose forms have the same matrix (the same Functions, Constants and Dirichlet
    nodes in it) share that matrix and its preconditioner or factorisation. If they also share a few
    sensors, reciprocity gives their dense Jacobian, and `invert` takes Newton steps.

    If the equations disagree, the system has the more cautious settings: the lowest
    `smoothness_order` that any states, and the highest `least_chi_squared`. Its start and
    `physical` are those of the first.

    Args:
        operators: The Fᵢ, all with the same domain. Each lists its unknowns in the same order.
        x0: An element of that domain. Only operators with spaces of your own need it.
        comm: Ranks that share out the experiments. Each of them, or each group of equally many,
            has made all the operators on its own copy of the mesh, and solves some of them.
    """

    codomain: ProductSpace

    def __init__(
        self,
        operators: Sequence[Operator[X, Any]],
        *,
        x0: X | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self._equations = [as_array_operator(operator, x0) for operator in operators]
        if not self._equations:
            raise InputError("A System needs at least one operator.")
        _require_one_order(self._equations)
        self.domain = self._equations[0].domain
        if not all(_same_inner_product(self.domain, e.domain) for e in self._equations):
            raise InputError("The operators of a System must have their unknown in the same space.")
        self.codomain = ProductSpace([equation.codomain for equation in self._equations])
        self.is_linear = all(equation.is_linear for equation in self._equations)
        _share_matrices(self._equations)
        self._ours = self._equations
        self._across: MPI.Comm = MPI.COMM_SELF
        if comm is not None:
            self._share_out(comm)

    def _share_out(self, comm: MPI.Comm) -> None:
        if self.ranks:
            raise InputError("One of these operators shares out its experiments already.")
        equations, across = self._equations, across_groups(comm, self.domain, self.codomain)
        self.ranks, self._across = comm, across
        if across.size > 1:
            ours = np.array_split(range(len(equations)), across.size)[across.rank]
            self._ours = [equations[i] for i in ours]
            self._equations = [
                RemoteEquation(equation, across, is_ours=i in ours)
                for i, equation in enumerate(equations)
            ]

    @property
    def equations(self) -> Sequence[ArrayOperator[X, Any]]:
        return self._equations

    _made_of = equations

    def start(self) -> Array:
        return self._equations[0].start()

    def physical(self, x: X | Array) -> X:
        return self._equations[0].physical(self.domain.array(x))

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        accuracy = accuracy and accuracy.before(np.sqrt(len(self._equations)))

        def ours() -> Tangent:
            return stacked([equation.tangent(x, accuracy) for equation in self._ours], len(x))

        return ours() if self._across.size == 1 else joined(self._across, ours)
