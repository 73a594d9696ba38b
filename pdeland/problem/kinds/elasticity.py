"""`kind = "elasticity"`."""

from typing import Self

from pdeland.errors import InputError
from pdeland.models.elasticity import Plane, elasticity_residual, stress
from pdeland.problem.config.contents import Contents
from pdeland.problem.config.schema import Field, choice, field, key, list_of, mentioned
from pdeland.problem.config.sections import ModelSection, VectorCondition
from pdeland.problem.context import ProblemContext
from pdeland.problem.equation_kind import EquationKind
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.parameters.declarations import Coefficient
from pdeland.spaces.collective import on_any_rank

import numpy as np
import ufl
from ufl.core.expr import Expr

_EXAMPLE = """\
# Find Young's modulus E of a plate from its displacements under a known load.
format = 2

[mesh]
box = [[0, 0], [1, 1]]  # Or: file = "part.msh". `pdeland mesh part.msh` lists its boundaries.
cells = 32

[model]
kind = "elasticity"
plane = "stress"  # A thin plate. "strain" is for a long body. Leave it out in 3-D.
nu = 0.3  # Poisson's ratio.

[boundary.bottom]  # A boundary that is not named is free.
dirichlet = [0, 0]  # "free" leaves a component free, as in ["free", 0].

[boundary.top]
neumann = [0, -0.1]  # The traction. Displacements alone would fix only the ratios of E.

[unknown]
initial = 10  # A rough value of E. It is sought in log scale.

[data]
file = "readings.csv"  # Columns x, y, ux and uy; a VTU file; or images, with an extent.
noise_std = 1e-5  # The deviation of one component. Leave it out if you do not know it.

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "10 + 20 * exp(-((x - 0.4)^2 + (y - 0.6)^2) / 0.02)"
sensors = 400
"""


class ElasticityModel(ModelSection):
    plane: Plane = key(choice("stress", "strain"))
    E: Field | None = key(field())
    nu: Field | None = key(field())
    f: list[Field] | None = key(list_of(field()))


class ElasticityKind(EquationKind):
    model: ElasticityModel
    equation = "−div σ(u) = f for an isotropic elastic body: find Young's modulus E"
    condition = VectorCondition
    coefficients = {
        "E": Coefficient("Young's modulus E", is_positive=True, scale="log"),
        "nu": Coefficient("Poisson's ratio ν"),
    }
    example = {"problem.toml": _EXAMPLE}

    def check(self, settings: Contents[Self]) -> None:
        super().check(settings)
        unknowns = settings.unknowns
        if "nu" not in unknowns and any(e.model.nu is None for e in settings.experiments):
            raise InputError("model.nu is missing. Give Poisson's ratio, such as 0.3.")
        if "E" in unknowns and unknowns["E"].initial is None:
            raise InputError(
                f"{settings.section_of('E')}.initial is missing. Give a rough value of Young's "
                "modulus, in the unit of the loads."
            )

    def components(self, context: ProblemContext) -> int:
        if context.dimension == 1:
            raise InputError('Elasticity needs a mesh in 2-D or 3-D. For a bar, use "diffusion".')
        return context.dimension

    def _material(self, terms: Terms) -> dict[str, Expr]:
        context, plane, given = terms.context, self.model.plane, self.model.nu
        if (plane is None) != (context.dimension == 3):
            raise InputError(
                'In 2-D, model.plane must be "stress" for a thin plate or "strain" for a long '
                "body. In 3-D, leave it out."
            )
        if given is not None and not mentioned(given, context.settings.named):
            ratios = context.values(given, context.space(0), "model.nu")
            highest = 0.5 if plane == "stress" else np.nextafter(0.5, 0)
            if on_any_rank(context.comm, ((ratios <= -1) | (ratios > highest)).any()):
                raise InputError(
                    "model.nu must be above -1 and below 0.5. For a nearly incompressible body, "
                    "use 0.49 with model.degree = 2."
                )
        return {"young": terms.coefficient("E"), "poisson": terms.coefficient("nu"), "plane": plane}

    def observable_names(self, terms: Terms) -> list[str]:
        pairs = [first + second for first in terms.context.axes for second in terms.context.axes]
        return [*self.coefficients, *(f"{n}_{p}" for n in ("strain", "stress") for p in pairs)]

    def observable(self, terms: Terms, names: list[str]) -> dict[str, Expr]:
        found = super().observable(terms, names)
        tensors = {
            "strain": ufl.sym(ufl.grad(terms.u)),
            "stress": stress(terms.u, **self._material(terms)),
        }
        for name in set(names) - set(found):
            tensor, _, axes = name.partition("_")
            found[name] = tensors[tensor][*map("xyz".index, axes)]
        return found

    def residual(self, terms: Terms) -> ufl.Form:
        force = None if self.model.f is None else terms.vector(self.model.f, "model.f")
        return elasticity_residual(terms.u, terms.v, force=force, **self._material(terms))
