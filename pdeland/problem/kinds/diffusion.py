"""`kind = "diffusion"`."""

from pdeland.models.diffusion import diffusion_residual
from pdeland.problem.config.schema import Field, field, key
from pdeland.problem.config.sections import ModelSection
from pdeland.problem.equation_kind import EquationKind
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.parameters.declarations import ABSORPTION, CONDUCTIVITY, SOURCE

import ufl

_EXAMPLE = """\
# Find the conductivity a in  -div(a grad u) + c u = f  from two experiments.
format = 2

[mesh]
box = [[0, 0], [1, 1]]  # Or: file = "part.msh". `pdeland mesh part.msh` lists its boundaries.
cells = 40

[model]
kind = "diffusion"
f = 0

[unknown]
scale = "log"  # Keeps a positive. initial, lower and upper are still values of a.
initial = 1

[data]
file = "readings.csv"  # Columns experiment, x, y and u.
noise_std = 1e-3  # The deviation of one reading. Leave it out if you do not know it.

[method]
penalty = "smooth"  # "tv" for sharp edges, or "auto" to let the data choose.

[[experiment]]  # Each may override keys of model, boundary and data.
name = "across"
boundary.left.dirichlet = 0
boundary.right.neumann = 1  # The inflow, a du/dn.

[[experiment]]
name = "upward"
boundary.bottom.dirichlet = 0
boundary.top.neumann = 1

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "1 + 2 * exp(-((x - 0.4)^2 + (y - 0.6)^2) / 0.03)"
sensors = 300
"""


class SteadyKind(EquationKind):
    """The equation that this kind shares with `reaction`."""

    def residual(self, terms: Terms) -> ufl.Form:
        a, c, f = (terms.coefficient(name) for name in "acf")
        return diffusion_residual(terms.u, terms.v, a=a, c=c, f=f)


class DiffusionModel(ModelSection):
    f: Field = key(field(), 0.0)
    c: Field = key(field(), 0.0)
    a: Field | None = key(field())


class DiffusionKind(SteadyKind):
    model: DiffusionModel
    equation = "−div(a grad u) + c u = f: find the conductivity a"
    coefficients = {"a": CONDUCTIVITY, "c": ABSORPTION, "f": SOURCE}
    example = {"problem.toml": _EXAMPLE}
