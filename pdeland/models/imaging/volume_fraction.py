"""The unknown of the images: how much of each place is filled with metal or an insulator."""

from pdeland.models.tomography import Tomography
from pdeland.operators.composite.change_of_variable import ChangeOfVariable
from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem

# σ stays within a factor of 200 of the background, beyond which the data cannot tell.
FULLEST = 0.99


def _contrast(x: Array) -> Array:
    return (1 + x) / (1 - x)


class VolumeFraction(ChangeOfVariable[fem.Function, Array]):
    """x ↦ F(σ) with σ = σ₀ (1 + x)/(1 − x) in each cell, for x between −1 and 1.

    By Maxwell's mixing rule, that is the background with a share x of it in metal, or −x in an
    insulator. The data is far closer to linear in x than in σ or log σ, and a blurred object keeps
    its size as the integral of |x|.

    Args:
        model: F, with σ in DG0.
        at_rest: σ₀ in the cells, with the changes that stand for the electrodes' shapes.
        background: σ₀ without those, in the space of x.
    """

    def __init__(self, model: Tomography, at_rest: Array, background: fem.Function) -> None:
        super().__init__(
            model,
            lambda x: at_rest * _contrast(x),
            lambda x: 2 * at_rest / (1 - x) ** 2,
            space=background.function_space,
        )
        self._background = self.domain.array(background).copy()

    def physical(self, x: fem.Function | Array) -> fem.Function:
        filling = np.clip(self.domain.array(x), -FULLEST, FULLEST)
        return self.domain.element(self._background * _contrast(filling))
