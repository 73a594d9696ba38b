"""`kind = "source"`."""

from pdeland.models.diffusion import diffusion_residual
from pdeland.problem.config.schema import Field, field, key
from pdeland.problem.config.sections import ModelSection
from pdeland.problem.equation_kind import EquationKind
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.parameters.declarations import CONDUCTIVITY, Coefficient

import ufl

_EXAMPLE = """\
# Find the source in  -div(a grad u) + g(u) = source  from readings of u.
format = 2

[mesh]
box = [[0, 0], [2, 1]]  # Or: file = "part.msh". `pdeland mesh part.msh` lists its boundaries.
cells = [64, 32]

[model]
kind = "source"
g = "10*u + u^3"  # A formula in u, x and y.

[boundary.right]  # The other sides have zero flux.
robin = { coefficient = 2, ambient = 0 }  # Inflow = coefficient * (ambient - u).

[unknown]
lower = 0

[data]
file = "readings.csv"  # Columns x, y and u.
noise_std = 2e-3  # The deviation of one reading. Leave it out if you do not know it.

[method]
penalty = "smooth"  # "l1" for small spots, "entropy" (with mass) if the total is known.

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "80*exp(-((x-0.5)^2 + (y-0.6)^2) / 0.02) + 50*exp(-((x-1.4)^2 + (y-0.35)^2) / 0.02)"
sensors = 400
"""


class SourceModel(ModelSection):
    g: Field = key(field("xyzu"), 0.0)
    a: Field = key(field(), 1.0)
    source: Field = key(field(), 0.0)


class SourceKind(EquationKind):
    model: SourceModel
    equation = "−div(a grad u) + g(u) = x: find the source x"
    coefficients = {
        "source": Coefficient("source"),
        "a": CONDUCTIVITY,
        "g": Coefficient("reaction g"),
    }
    example = {"problem.toml": _EXAMPLE}

    def residual(self, terms: Terms) -> ufl.Form:
        a, g = terms.coefficient("a"), terms.coefficient("g", u=terms.u)
        return diffusion_residual(terms.u, terms.v, a=a, g=g, f=terms.coefficient("source"))
