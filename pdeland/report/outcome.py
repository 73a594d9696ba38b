"""What is derived from a run: the unknowns in physical scale, their error bars and the fit."""

from functools import cached_property

from pdeland._notices import Notice
from pdeland.errors import PdelandError, warn
from pdeland.methods.result import Result, Status
from pdeland.methods.verdict.unknowns import with_unknowns
from pdeland.operators.base import Accuracy, ArrayOperator, Tangent
from pdeland.operators.composite.transforms import Transformed
from pdeland.operators.diagnostics.checks import sensitivity
from pdeland.problem.kind import label_columns
from pdeland.problem.problem import Problem
from pdeland.report.estimate import Estimate
from pdeland.report.results.folder import FINAL_STATUSES
from pdeland.report.results.summary import NumberSummary, Outlier
from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem

_SENSITIVITY_SAMPLES = 16
# That many samples are good to 20%, so their solves may err by this share.
_ROUGH = 1e-2


class _Rough[X, Y](Transformed[X, Y]):
    def __init__(self, operator: ArrayOperator[X, Y], accuracy: Accuracy) -> None:
        super().__init__(operator)
        self._accuracy = accuracy

    def tangent(self, x: Array, accuracy: Accuracy | None = None) -> Tangent:
        return self.inner.tangent(x, self._accuracy)


class Outcome:
    """A run's results. Every rank must make it.

    Attributes:
        solution: The unknown in physical scale, or a list of the unknowns.
        estimates: One for each unknown.
        doubts: What the readings cannot determine, whatever their noise.
        diagnosis: That of the result, with what the error bars add after `landweber`.
        resolved: How many independent numbers the data has determined, if there are error bars.
        correlations: With error bars, those among `numbers`.
        fit: The columns of fit.csv: labels, measured, predicted, residual and perhaps std. If
            logarithms are fitted, the last two are theirs and the others are not.
        whitened_residual: With a plan, the independent combinations of the residuals that it has
            fitted, over their deviations. Then the single residuals need not look like noise.
        frames: With a plan, the unknown for each further file of a series.
    """

    def __init__(self, problem: Problem, result: Result) -> None:
        self.problem, self.result = problem, result
        operator = problem.unweighted
        space, x = operator.domain, operator.domain.array(result.x)
        self.resolved: float | None = None
        self.frames: list[fem.Function] = []
        self.whitened_residual, self.correlations = None, np.zeros((0, 0))
        self.diagnosis = result._diagnosis
        elements = self._error_bars()
        if plan := problem.plan:
            self.solution, self.whitened_residual = plan.physical(x), plan.scaled_residual(x)
            self.fit = self._fit(problem.data - problem.readings[0].values + plan.predicted(x))
            self.frames = [] if result.status == Status.INTERRUPTED else plan.frames()
            x = operator.start()  # The plan's x is another variable.
        else:
            self.solution = operator.physical(x)
            self.fit = self._fit(operator.tangent(x).value)
        self.doubts = problem.doubts(space.array(self.solution))
        elements["solution"] = self.solution
        rough = _Rough(operator, Accuracy(_ROUGH * result.residual_norm, _ROUGH))
        elements["sensitivity"] = sensitivity(rough, x, samples=_SENSITIVITY_SAMPLES)
        shares = {name: space.split(space.array(own)) for name, own in elements.items()}
        self.estimates = [
            Estimate(
                unknown,
                {name: own[index] for name, own in shares.items()},
                is_log=unknown.is_log or bool(plan),
            )
            for index, unknown in enumerate(problem.unknowns)
        ]

    def _error_bars(self) -> dict[str, object]:
        settings = self.problem.settings
        if not settings.wants_error_bars or self.result.status not in FINAL_STATUSES:
            return {}
        try:
            with Notice("Computing the error bars").if_slow():
                bars = self.result.uncertainty()
                found = {"lower": bars.lower, "upper": bars.upper, "std": bars.std}
                found["informed"] = bars.informed
                self.resolved, self.correlations = float(bars.resolved), bars.correlations
                self.diagnosis = with_unknowns(self.diagnosis, bars)
        except PdelandError as error:  # The result itself must not be lost.
            warn(f"There are no error bars: {error}")
            return {}
        return found

    @property
    def numbers(self) -> dict[str, NumberSummary]:
        """The unknowns that are numbers, by name."""
        return {name: own for each in self.estimates for name, own in each.numbers.items()}

    @property
    def chi_squared(self) -> float | None:
        """The mean of (residual/deviation)², if the deviations are known."""
        if self.whitened_residual is not None:
            return float(np.mean(self.whitened_residual**2))
        if "std" in self.fit:
            return float(np.mean(self.scaled_residual**2))
        level = self.result.noise_level
        return float(np.sum(self.fit["residual"] ** 2) / level**2) if level else None

    @cached_property
    def distrusted(self) -> list[Outlier]:
        """The file, the row and the place of each outlier that a robust run found."""
        readings, found = self.problem.readings, []
        starts = np.cumsum([0, *(len(own.values) for own in readings)])
        for place in self.result.distrusted:
            index = np.searchsorted(starts, place, side="right") - 1
            own, entry = readings[index], place - starts[index]
            row = int(own.rows[entry]) or None
            labels = {name: column[entry].item() for name, column in own.labels.items()}
            found.append(Outlier(own.source, row, labels))
        return found

    def _fit(self, predicted: Array) -> dict[str, Array]:
        problem = self.problem
        names = [experiment.name for experiment in problem.settings.experiments]
        measured = np.concatenate([own.values for own in problem.readings])
        residual = problem.data - predicted
        columns = label_columns(list(zip(names, problem.readings, strict=True)))
        # With a reference, both are changes from it.
        predicted = predicted - (problem.data - measured)
        if problem.readings[0].is_log:
            measured, predicted = np.exp(measured), np.exp(predicted)
        columns |= {"measured": measured, "predicted": predicted, "residual": residual}
        if problem.noise.std is not None:
            columns["std"] = problem.noise.std
        if problem.settings.method.robust:
            columns["distrusted"] = 1 * np.isin(np.arange(len(residual)), self.result.distrusted)
        return {name: column[problem.noise.weights > 0] for name, column in columns.items()}

    @cached_property
    def scaled_residual(self) -> Array:
        """Each residual over its deviation, or over their root mean square if none is known."""
        residual = self.fit["residual"]
        return residual / self.fit.get("std", np.sqrt(np.mean(residual**2)) or 1.0)
