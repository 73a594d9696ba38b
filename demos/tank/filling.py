"""The unknown of the images: how much of each place is filled with metal or plastic."""

from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.solvers.vectors import interpolation
from pdeland.spaces.base import Array
from pdeland.spaces.fields import FieldSpace

from dolfinx import fem


class Filling(ArrayOperator):
    """x ↦ F(σ) with σ = (1 + x)/(1 − x) in each cell, for x in P1 between −1 and 1.

    By Maxwell's mixing rule, that is water with a fraction x of its area in metal, or −x in
    plastic. The data is far closer to linear in x than in σ or log σ, and a blurred object keeps
    its area as the integral of |x|.

    Args:
        model: F, with σ in DG0.
    """

    domain: FieldSpace

    def __init__(self, model: ArrayOperator) -> None:
        assert isinstance(model.domain, FieldSpace)
        cells = model.domain.function_space
        nodes = fem.functionspace(cells.mesh, ("P", 1))
        self.domain, self.codomain = FieldSpace(nodes), model.codomain
        self._model, self._areas = model, model.domain.weights
        self._in_cells = interpolation(nodes, cells)

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        filled = self._in_cells(x)
        at = self._model.tangent((1 + filled) / (1 - filled), accuracy)
        slope = 2 / (1 - filled) ** 2

        def adjoint(w: Array) -> Array:
            dual = self._areas * slope * at.adjoint(w)
            return self._in_cells.transpose(dual) / self.domain.weights

        return Tangent(at.value, lambda h: at.derivative(slope * self._in_cells(h)), adjoint)
