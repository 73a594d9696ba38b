"""A problem file made ready to solve."""

from dataclasses import replace

from pdeland.errors import InputError
from pdeland.files.text import noting_files
from pdeland.methods.landweber import landweber
from pdeland.methods.result import Result
from pdeland.operators.base import ArrayOperator
from pdeland.operators.composite.combined import Pointwise
from pdeland.operators.composite.system import System
from pdeland.problem.config.digest import problem_digest
from pdeland.problem.config.settings import Settings
from pdeland.problem.context import ProblemContext
from pdeland.problem.data.noise import describe_noise, read_measurements
from pdeland.problem.equation_kind import EquationKind
from pdeland.problem.method import Method, method_of
from pdeland.problem.parameters.parameter_types import parameters_of
from pdeland.problem.parameters.scale_ambiguity import undetermined_scales
from pdeland.problem.parameters.scaled_parameter import ScaledParameter, transformed
from pdeland.spaces.base import Array

import numpy as np


class Problem:
    """The operator, data and method of a problem file. Every rank must make it.

    Attributes:
        unknowns: In the order of the file.
        readings: Each experiment's, less their reference if they have one.
        forwards: Each experiment's model.
        plan: The kind's own way to fit them, or None. With one, `operator` is the plan's.
        operator: All experiments together, as the method sees them.
        unweighted: The same without `unknown.weight`.
        data: What is fitted, flat, with NaN where a reading is missing.
        digest: See `problem_digest`.
        method: The function that solves it, and its arguments.
    """

    def __init__(self, settings: Settings) -> None:
        with noting_files() as opened:
            self.settings, self.context = settings, ProblemContext(settings)
            self._build_experiments()
            self._build_method()
        self.digest = problem_digest(self.context, opened)

    def _build_experiments(self) -> None:
        settings, context, experiments = self.settings, self.context, self.settings.experiments
        self.unknowns = [ScaledParameter(own) for own in parameters_of(context).values()]
        self.readings = [read_measurements(context, experiment) for experiment in experiments]
        self.noise = describe_noise(settings, self.readings)
        ends = np.cumsum([len(own.values) for own in self.readings])[:-1]
        parts = zip(experiments, self.readings, np.split(self.noise.weights, ends), strict=True)
        self.forwards = [experiment.forward(context, own, w) for experiment, own, w in parts]
        for name in settings.unknowns:
            if not any(own.used is None or name in own.used for own in self.forwards):
                raise InputError(
                    f"The model does not use [{settings.section_of(name)}]. Write {name} in "
                    f'a formula of [model] or [boundary], such as neumann = "{name}", or remove it.'
                )

    def _build_method(self) -> None:
        settings, context, experiments = self.settings, self.context, self.settings.experiments
        operators = [forward.operator for forward in self.forwards]
        if settings.data.log:
            operators = [Pointwise(operator, np.log) for operator in operators]
        physical, ranks = operators[0], context.copies if context.copies.size > 1 else None
        if len(operators) > 1:
            physical = System(operators, comm=ranks)
        elif ranks:  # Each of them solves it, and the first reports.
            physical.ranks = ranks
        self.data = np.concatenate(
            [
                own.values + (f.tangent(f.start()).value if experiment.data.reference else 0)
                for experiment, own, f in zip(experiments, self.readings, operators, strict=True)
            ]
        )
        self.operator: ArrayOperator
        self.unweighted, self.operator = transformed(physical, self.unknowns)
        self.plan = plan = self.forwards[0].plan
        if plan:
            if settings.unknown.prior:
                raise InputError("Difference imaging has its own prior. Remove unknown.prior.")
            self.operator, self.method = plan.operator, Method(landweber, plan.arguments)
            origin = "estimated" if self.noise.std is None else self.noise.origin
            self.noise = replace(self.noise, level=plan.arguments["noise_level"], origin=origin)
        else:
            self.method = method_of(settings, self.unknowns, self.operator, self.noise)
        self._physical = physical

    def doubts(self, x: Array | None = None) -> list[str]:
        """Say what the readings cannot determine near x, in physical scale, or near the start."""
        if not isinstance(self.settings.kind, EquationKind):
            return []
        if x is None:
            # An unknown load that starts from 0 shows nothing yet.
            if not all(own.parameter.space.norm(own.parameter.start) for own in self.unknowns):
                return []
            x = self._physical.start()
        return undetermined_scales(self._physical, self.unknowns, x)

    def solve(self, **options: object) -> Result:
        """Run the method, with these further keyword arguments."""
        data = self.plan.data if self.plan else self.data
        return self.method.function(self.operator, data, **self.method.arguments | options)
