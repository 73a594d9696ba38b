"""A matrix s·K whose K is constant in each cell, as in exp(x) grad u · grad v on P1.

Only the cells' means of s then matter, and the entries are a fixed tensor times those.
"""

from collections.abc import Collection

from pdeland._jit import Compiler
from pdeland.solvers.assembly.cached_forms import Pattern, VectorForm, compile_parts
from pdeland.solvers.assembly.parameter_tensor import ParameterTensor, fits_tensor
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.snapshots import Input, Values, shared
from pdeland.spaces.base import Array

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.domain import extract_domains


def _factors(node: Expr, varying: Collection[Input]) -> set[Expr | None]:
    """Return the largest scalar parts that vary, and None for a part that is in no such scalar."""
    if terms.degree_in(node, varying) == 0:
        return set()
    if isinstance(node, classes.Condition | classes.Grad):
        return {None}
    if not (node.ufl_shape or node.ufl_free_indices or extract_arguments(node)):
        return {node}
    return set().union(*(_factors(part, varying) for part in node.ufl_operands)) or {None}


def _is_constant_in_simplices(node: Expr) -> bool:
    if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.FormArgument):
        return node.ufl_operands[0].ufl_element().embedded_superdegree <= 1
    if isinstance(node, classes.Terminal):
        return node.is_cellwise_constant()
    return all(map(_is_constant_in_simplices, node.ufl_operands))


class AveragedForm:
    """Stands in for a `MatrixForm`, at less than half the cost of its assembly."""

    def __init__(
        self, form: ufl.Form, mean: fem.Function, averaging: ufl.Form, compiler: Compiler
    ) -> None:
        self.form, self.compiled = form, compile_parts(form, compiler)
        self._mean, self._compiler = mean, compiler
        self._averaging = VectorForm(averaging, compiler)
        self._tensor: ParameterTensor | None = None

    def entries(self, pattern: Pattern, values: Values) -> Array:
        """Collective."""
        if self._tensor is None:
            self._tensor = ParameterTensor(self.form, self._mean, pattern, self._compiler)
        means = np.zeros(len(self._mean.x.array))
        self._averaging.add_to(means, values)
        return self._tensor.entries(values, means)


def averaged(
    form: ufl.Form, varying: Collection[Input], mesh: Mesh, compiler: Compiler
) -> AveragedForm | None:
    """Return the quick evaluation of a lowered bilinear form, if it is of this kind."""
    integrals, domain = form.integrals(), mesh.ufl_domain()
    factors = set().union(*(_factors(i.integrand(), varying) for i in integrals))
    factor, rule = next(iter(factors)), integrals[0].metadata()
    if not (
        len(factors) == 1
        and factor is not None
        and domain.is_piecewise_linear_simplex_domain()
        and set(extract_domains(factor)) <= {domain}
        and all(i.integral_type() == "cell" and i.metadata() == rule for i in integrals)
    ):
        return None
    mean = shared(
        mesh.comm, ("means", id(mesh)), lambda: fem.Function(fem.functionspace(mesh, ("DG", 0)))
    )
    scaled = terms.substituted(form, {factor: mean})
    integrands = [integral.integrand() for integral in scaled.integrals()]
    if not (
        all(terms.degree_in(i, [mean]) == 1 and _is_constant_in_simplices(i) for i in integrands)
        and terms.at_zero(scaled, [mean]).empty()
        and fits_tensor(scaled, mean)
    ):
        return None
    weight = ufl.TestFunction(mean.function_space) / ufl.CellVolume(domain)
    return AveragedForm(scaled, mean, factor * weight * ufl.dx(domain, metadata=rule), compiler)
