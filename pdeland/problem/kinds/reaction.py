"""`kind = "reaction"`."""

from pdeland.problem.config.schema import Field, field, key
from pdeland.problem.config.sections import ModelSection
from pdeland.problem.kinds.diffusion import SteadyKind
from pdeland.problem.parameters.declarations import ABSORPTION, CONDUCTIVITY, SOURCE

_EXAMPLE = """\
# Find the absorption c in  -div(a grad u) + c u = f  from readings of u.
format = 2

[mesh]
box = [[0, 0], [1, 1]]  # Or: file = "part.msh". `pdeland mesh part.msh` lists its boundaries.
cells = 48

[model]
kind = "reaction"
f = 1  # A number, a formula in x and y, a table by region, or { file = "f.vtu" }.

[boundary.all]  # Or left, right, bottom, top. A boundary that is not named has zero flux.
dirichlet = "1 + x"

[unknown]
lower = 0

[data]
file = "readings.csv"  # Columns x, y and u.
noise_std = 2e-3  # The deviation of one reading. Leave it out if you do not know it.

[method]
penalty = "smooth"  # "tv" for sharp edges, "l1" for small spots, "auto" to let the data choose.

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "20 * exp(-((x - 0.6)^2 + (y - 0.4)^2) / 0.03)"
sensors = 500
"""


class ReactionModel(ModelSection):
    f: Field = key(field(), 0.0)
    a: Field = key(field(), 1.0)
    c: Field | None = key(field())


class ReactionKind(SteadyKind):
    model: ReactionModel
    equation = "−div(a grad u) + c u = f: find the absorption c"
    coefficients = {"c": ABSORPTION, "a": CONDUCTIVITY, "f": SOURCE}
    example = {"problem.toml": _EXAMPLE}
