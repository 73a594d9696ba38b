"""`kind = "python"`: the user's own UFL residual. This runs the file that the problem names."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Self

from pdeland.errors import InputError, warn
from pdeland.files.text import read_text
from pdeland.problem.config import schema
from pdeland.problem.config.contents import Contents
from pdeland.problem.config.schema import Field, OneOrList, field, key
from pdeland.problem.config.sections import ModelSection, TimeSpan, VectorCondition
from pdeland.problem.context import ProblemContext
from pdeland.problem.equation_kind import EquationKind
from pdeland.problem.experiment_terms import Terms
from pdeland.problem.parameters.declarations import Coefficient
from pdeland.problem.parameters.parameter_types import BoundaryParameter
from pdeland.spaces.collective import from_root, shared_errors

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

_EXAMPLE = """\
# Find the unknown of your own PDE, written in UFL in model.py.
# Solving this problem runs model.py, so read that file first if someone else wrote it.
format = 2

[mesh]
box = [[0, 0], [1, 1]]  # Or: file = "part.msh". `pdeland mesh part.msh` lists its boundaries.
cells = 40

[model]
kind = "python"
file = "model.py"
known = { speed = 4 }  # Numbers, formulas, tables by region or files.

[boundary.left]  # Conditions are added to your residual. The other sides have zero flux.
dirichlet = 0

[unknown]
lower = 0

[data]
file = "readings.csv"  # Columns x, y and u.
noise_std = 1e-3  # The deviation of one reading. Leave it out if you do not know it.

[simulate]  # How readings.csv was made. Remove this once the readings are your own.
truth = "40 * exp(-((x - 0.4)^2 + (y - 0.6)^2) / 0.02)"
sensors = 400
"""
_EXAMPLE_MODEL = '''\
"""A source x in a steady flow: -Δu + speed du/dx = x."""

from ufl import grad, inner


def residual(u, x, v, model):
    """The weak form in the state u, the unknown x and the test function v.

    `model` has `known`, `mesh`, `dx(region)` and `ds(boundary)`.
    """
    return (inner(grad(u), grad(v)) + model.known["speed"] * u.dx(0) * v - x * v) * model.dx()
'''


@dataclass(frozen=True)
class Model:
    """What the user's function gets beside u, x and v. The last three are None without [time]."""

    known: dict[str, Expr]
    unknowns: dict[str, fem.Function | fem.Constant]
    _context: ProblemContext
    previous: fem.Function | None = None
    time: fem.Constant | None = None
    time_step: fem.Constant | None = None

    @property
    def mesh(self) -> Mesh:
        return self._context.mesh

    def dx(self, region: str | int = "all") -> ufl.Measure:
        return self._context.domain.dx(region)

    def ds(self, boundary: str | int = "all") -> ufl.Measure:
        self._context.domain.ds(boundary)  # Refuses a boundary inside the mesh.
        return self._context.ds(self._context.tags_of(boundary))


@contextmanager
def _users_code(context: ProblemContext, path: Path) -> Iterator[None]:
    """Report what the user's code raises as bad input, with its line."""
    with shared_errors(context.comm):
        try:
            yield
        except BaseException as error:  # Some of UFL's errors are no Exceptions.
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
            raise InputError(
                f"{path}{lines[-1] if lines else ''}: {type(error).__name__}: {error}"
            ) from None


def _run(context: ProblemContext, path: Path) -> ModuleType:
    source = from_root(context.readers, lambda: read_text(path))
    module = ModuleType("pdeland_model")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Dataclasses look their module up.
    with _users_code(context, path):
        exec(compile(source, str(path), "exec"), vars(module))  # noqa: S102
    return module


class PythonModel(ModelSection):
    file: str = schema.required(schema.file_name)
    function: str = key(schema.text, "residual")
    known: dict[str, Field] = key(schema.each_of(field("xyzt")), {})
    components: int = key(schema.whole(1, 3), 1, shared=True)
    initial: OneOrList[Field] | None = key(schema.one_or_list(field()), needs="time")


class PythonKind(EquationKind):
    model: PythonModel
    time: TimeSpan
    equation = "a UFL residual from a Python file"
    condition = VectorCondition
    copies_mesh = False  # The user's code may sum over all ranks.
    coefficients = {"x": Coefficient("unknown x")}
    example = {"problem.toml": _EXAMPLE, "model.py": _EXAMPLE_MODEL}

    def check(self, settings: Contents[Self]) -> None:
        super().check(settings)
        of_time = {
            f"{section}.{name}"
            for section, keys in self.keys_by_section().items()
            for name, own in keys.items()
            if section == "time" or own.needs == "time"
        }
        stated = sorted(settings.stated & of_time)
        if stated and None in (self.time.end, self.time.steps):
            raise InputError(f"{stated[0]} is for time steps, which need time.end and time.steps.")

    def components(self, context: ProblemContext) -> int:
        return self.model.components

    def observable_names(self, terms: Terms) -> list[str]:
        return [name for name in self.model.known if name not in terms.context.axes]

    def observable(self, terms: Terms, names: list[str]) -> dict[str, Expr]:
        return {k: terms.known(self.model.known[k], f"model.known.{k}") for k in names}

    def _model(self, terms: Terms) -> Model:
        known = self.observable(terms, list(self.model.known))
        # A field on a boundary has no values inside the mesh.
        inner = [k for k, own in terms.parameters.items() if not isinstance(own, BoundaryParameter)]
        model = Model(known, {name: terms.holder(name) for name in inner}, terms.context)
        if terms.context.times is None:
            return model
        return replace(
            model, previous=terms.previous, time=terms.level_time, time_step=terms.time_step
        )

    def residual(self, terms: Terms) -> ufl.Form:
        context, v = terms.context, terms.v
        path, name = context.path(self.model.file), self.model.function
        function = getattr(context.once(path, lambda: _run(context, path)), name, None)
        if not callable(function):
            raise InputError(
                f"{path} has no function {name}(u, x, v, model). Add it, or set model.function."
            )
        model = self._model(terms)
        with _users_code(context, path):
            form = function(terms.u, next(iter(model.unknowns.values()), None), v, model)
            if not isinstance(form, ufl.Form) or form.arguments() != (v,):
                raise TypeError(f"{name} must return a form that is linear in v, as (…) * v * dx.")
            ufl.algorithms.compute_form_data(form)  # Finds a term without v.
        if model.previous is not None and model.previous not in form.coefficients():
            warn(f"{name} does not use model.previous, so its time steps are unrelated.")
        return form
