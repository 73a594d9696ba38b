"""`kind = "heat"`."""

from typing import Self

from pdeland.errors import InputError
from pdeland.models.heat import heat_residual
from pdeland.problem.config.contents import Contents
from pdeland.problem.config.schema import Field, choice, field, key, list_of
from pdeland.problem.config.sections import ModelSection, TimeSection
from pdeland.problem.equation_kind import EquationKind
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.parameters.declarations import ABSORPTION, CONDUCTIVITY, SOURCE, Coefficient

import ufl

_UNKNOWNS = {"source": "source", "coefficient": "a", "initial": "u0"}
_EXAMPLE = """\
# Find where a pollutant was released, from the time series of a few sensors, in
#   du/dt - div(a grad u) + wind . grad u + c u = f + profile(t) * source.
format = 2

[mesh]
box = [[0, 0], [2, 1]]  # Or: file = "part.msh". `pdeland mesh part.msh` lists its boundaries.
cells = [48, 24]

[model]
kind = "heat"
unknown = "source"  # Or "coefficient" for a, or "initial" for the state at the start.
profile = "exp(-3*t)"  # Formulas may use t.
a = 0.05
wind = [0.8, 0]

[time]
end = 1
steps = 40
theta = 0.5  # Crank-Nicolson. The default, 1, is backward Euler.

[boundary.left]  # The other sides have zero flux.
dirichlet = 0

[unknown]
lower = 0

[data]
file = "readings.csv"  # Columns x, y, t and u.
noise_std = 5e-3  # The deviation of one reading. Leave it out if you do not know it.

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "10 * exp(-((x - 0.6)^2 + (y - 0.55)^2) / 0.04)"
sensors = 60
times = 10  # How many readings each sensor takes, or a list of times.
"""


class HeatModel(ModelSection):
    unknown: str = key(choice(*_UNKNOWNS), "source", shared=True)
    a: Field | None = key(field("xyzt"))
    c: Field | None = key(field("xyzt"))
    f: Field | None = key(field("xyzt"))
    profile: Field | None = key(field("xyzt"))
    wind: list[Field] | None = key(list_of(field("xyzt")))
    capacity: Field | None = key(field())


class HeatKind(EquationKind):
    model: HeatModel
    time: TimeSection
    equation = "∂u/∂t − div(a grad u) + wind·grad u + c u = f: find a source, a, or u at the start"
    coefficients = {
        "source": Coefficient("source"),
        "a": CONDUCTIVITY,
        "c": ABSORPTION,
        "f": SOURCE,
        "capacity": Coefficient("heat capacity", is_positive=True, default=1.0),
        "u0": Coefficient("initial state"),
    }
    example = {"problem.toml": _EXAMPLE}

    @property
    def own_unknown(self) -> str:
        return _UNKNOWNS[self.model.unknown]

    def check(self, settings: Contents[Self]) -> None:
        super().check(settings)
        if "model.profile" in settings.stated and "source" not in settings.unknowns:
            raise InputError("model.profile applies only if model.unknown is source.")
        if "u0" in settings.unknowns:
            where = settings.section_of("u0")
            if "model.initial" in settings.stated:
                raise InputError(
                    f"model.initial is the unknown here. Give its start as {where}.initial."
                )
            if settings.unknowns["u0"].element == "DG0":
                raise InputError(f'An unknown initial state needs {where}.element = "P1".')

    def observable_names(self, terms: Terms) -> list[str]:
        return [n for n in self.coefficients if n in terms.parameters or n in HeatModel.keys]

    def initial_unknown(self, terms: Terms) -> str | None:
        return "u0" if "u0" in terms.parameters else super().initial_unknown(terms)

    def residual(self, terms: Terms) -> ufl.Form:
        model, parts = self.model, {name: terms.coefficient(name) for name in "acf"}
        if "capacity" in terms.parameters or model.capacity is not None:
            parts["capacity"] = terms.coefficient("capacity")
        if "source" in terms.parameters:
            profile = 1.0 if model.profile is None else model.profile
            parts["f"] += terms.known(profile, "model.profile") * terms.holder("source")
        if model.wind is not None:
            axes = terms.context.axes
            pairs = zip(axes, terms.each(model.wind, "model.wind", len(axes)), strict=True)
            parts["wind"] = ufl.as_vector([terms.known(w, f"model.wind.{a}") for a, w in pairs])
        return heat_residual(
            terms.u, terms.previous, terms.v, time_step=terms.time_step, theta=terms.theta, **parts
        )
