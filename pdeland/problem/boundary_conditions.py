"""[boundary] as Dirichlet conditions and as terms of the residual."""

from collections.abc import Mapping

from pdeland.errors import InputError
from pdeland.problem.config.schema import Formula, mentioned
from pdeland.problem.config.sections import FREE, Condition, VectorCondition
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.parameters.parameter_types import FieldParameter, RegionParameter
from pdeland.spaces.base import Array

import numpy as np
import ufl
from dolfinx import fem


class Conditions:
    """One experiment's boundary conditions.

    A facet obeys the last boundary that has it, with "all" counted first. A node between a
    Dirichlet facet and another sort is fixed; between two Dirichlet boundaries the later one wins.

    Attributes:
        bcs: The Dirichlet conditions, whose known values are set by `update`.
        unknown_values: The Functions and Constants in them that stand for unknowns.
    """

    def __init__(self, terms: Terms, boundary: Mapping[str, Condition]) -> None:
        self._terms, self._context, self._boundary = terms, terms.context, boundary
        self._tags = self._context.shares(boundary)
        for name, condition in boundary.items():
            if condition.dirichlet is None:
                self._context.domain.ds(name)  # Refuses a boundary inside the mesh.
        self._space = self._context.space(self._context.degree)
        self._known: list[tuple[fem.Function, Array, Formula, str]] = []
        self.bcs: list[fem.DirichletBC] = []
        self.unknown_values: list[fem.Function | fem.Constant] = []
        for component in range(terms.components):
            self._fix(component)

    def _fix(self, component: int) -> None:
        context, facets, values = self._context, self._context.facet_tags, fem.Function(self._space)
        fixed, known = np.zeros(len(values.x.array), dtype=bool), []
        for name in reversed(self._tags):
            where, given = f"boundary.{name}.dirichlet", self._boundary[name].dirichlet
            if given is None or (value := self._terms.each(given, where)[component]) == FREE:
                continue
            own_facets = facets.indices[np.isin(facets.values, list(self._tags[name]))]
            touched = context.touched(self._space, context.dimension - 1, own_facets)
            nodes = np.flatnonzero(touched & ~fixed)
            fixed |= touched
            if unknown := self._terms.named(value, where):
                self.unknown_values.append(self._unknown_value(unknown, where))
                self._add(self.unknown_values[-1], nodes, component)
            else:
                assert isinstance(value, float | str)
                self._known.append((values, nodes, value, where))
                known.append(nodes)
        if known:
            self._add(values, np.sort(np.concatenate(known)), component)

    def _unknown_value(self, name: str, where: str) -> fem.Function | fem.Constant:
        parameter = self._terms.parameters[name]
        is_field = isinstance(parameter, FieldParameter)
        if isinstance(parameter, RegionParameter) or (is_field and self._context.degree > 1):
            raise InputError(
                f"{where} can be an unknown number or history, or a field if model.degree is 1."
            )
        return self._terms.holder(name, parameter.nodal(where) if is_field else parameter.present)

    def _add(self, value: fem.Function | fem.Constant, nodes: Array, component: int) -> None:
        space, nodes = self._terms.u.function_space, nodes.astype(np.int32)
        is_function = isinstance(value, fem.Function)
        if self._terms.components == 1:
            self.bcs.append(fem.dirichletbc(value, nodes, None if is_function else space))
            return
        part, entries = space.sub(component), np.zeros(len(self._context.points(self._space)), "i4")
        entries[self._space.dofmap.list] = part.dofmap.list
        nodes = nodes[np.argsort(entries[nodes])]
        dofs = [entries[nodes], nodes] if is_function else entries[nodes]
        self.bcs.append(fem.dirichletbc(value, dofs, part))

    @property
    def vary_in_time(self) -> bool:
        """Whether a Dirichlet value is a formula in t."""
        return any(mentioned(formula, "t") for _, _, formula, _ in self._known)

    def update(self, **time: float) -> None:
        """Evaluate the Dirichlet values, at `t=…` in a time-dependent problem."""
        points = self._context.points(self._space)
        for values, nodes, formula, where in self._known:
            values.x.array[nodes] = self._context.evaluate(formula, points[nodes], where, **time)

    def added_to(self, residual: ufl.Form) -> ufl.Form:
        """Subtract what flows in: g for Neumann, coefficient·(ambient − u) for Robin."""
        terms, context = self._terms, self._context
        for name, tags in self._tags.items():
            condition, where = self._boundary[name], f"boundary.{name}"
            if not tags:
                continue
            if condition.neumann is not None:
                outflow = -terms.vector(condition.neumann, f"{where}.neumann")
            elif robin := condition.robin:
                ambient = terms.vector(robin.ambient, f"{where}.robin.ambient")
                coefficient = terms.term(robin.coefficient, f"{where}.robin.coefficient")
                outflow = coefficient * (terms.mean - ambient)
            elif isinstance(condition, VectorCondition) and condition.pressure is not None:
                where += ".pressure"
                if terms.components != context.dimension or terms.components == 1:
                    raise InputError(f"{where} needs a state with a component for each axis.")
                outflow = terms.term(condition.pressure, where) * ufl.FacetNormal(context.mesh)
            else:
                continue
            residual += ufl.inner(outflow, terms.v) * context.ds(tags)
        return residual
