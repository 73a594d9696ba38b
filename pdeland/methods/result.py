"""What a run returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple, Self

from pdeland import _display
from pdeland.errors import InputError
from pdeland.inference.error_bars import ErrorBars
from pdeland.inference.noise.model import Noise
from pdeland.inference.priors.base import Prior
from pdeland.methods.verdict.diagnosis import Diagnosis
from pdeland.penalties.base import Penalty


class Status(StrEnum):
    """Why a run ended. Each member equals its lower-case name."""

    CONVERGED = "converged"
    STOPPED = "stopped"
    STALLED = "stalled"
    MAX_ITERATIONS = "max_iterations"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"


class Record(NamedTuple):
    """One iterate's entry in the history. `step_size` is the γ that led to it."""

    iteration: int
    residual_norm: float
    step_size: float
    seconds: float


@dataclass(frozen=True)
class Result[X]:
    """The outcome of `invert` or `landweber`.

    Attributes:
        x: The reconstruction.
        iterations: How many steps were taken.
        residual_norm: ‖F(x) − yᵟ‖, over all the data.
        status: Why the run ended.
        history: A `Record` for each iterate, the start included.
        noise_level: δ, or None if it was not given.
        threshold: τδ, if the run was to stop there.
        selected_iteration: The iterate that x is. It is the last one, unless the run stalled or
            used the hold-out stop: then it is the first within 10% of the lowest residual.
        heuristic: Whether the stop was one that no theorem supports.
        solves: How often an equation or its adjoint was applied.
        penalty: The penalty as it was used, with its default β filled in.
        remarks: What the stops add to the message.
        degrees_of_freedom: How many numbers the fit has taken from the data, if the stop counts.
        risks: After `invert`, the deviance in cross-validation of each kind of prior that was
            tried, less the lowest.
        distrusted: The places in the flat data of the outliers that a robust run found.
        prior: After `invert`, the prior as it was learnt, or a list of them for several unknowns.
        noise: Likewise, the noise.
    """

    x: X
    iterations: int
    residual_norm: float
    status: Status
    history: list[Record] = field(repr=False)
    noise_level: float | None
    threshold: float | None
    selected_iteration: int
    heuristic: bool
    solves: int
    penalty: Penalty = field(repr=False)
    remarks: tuple[str, ...] = field(default=(), repr=False)
    degrees_of_freedom: float | None = None
    risks: dict[str, float] = field(default_factory=dict, repr=False)
    distrusted: tuple[int, ...] = ()
    prior: Prior | list[Prior] | None = field(default=None, repr=False)
    noise: Noise | None = field(default=None, repr=False)
    _diagnosis: Diagnosis = field(default=Diagnosis(), repr=False)
    _error_bars: Callable[[], ErrorBars[X]] | None = field(default=None, repr=False, compare=False)
    _obstacle: str = field(default="", repr=False)  # Why the run stalled, if that is known.

    def uncertainty(self) -> ErrorBars[X]:
        """Return the error bars. Every rank must call this.

        After `invert` it costs few solves, and after `landweber` four for each resolved number.
        """
        if self._error_bars is None:
            raise InputError("A copy of a result has no model. Ask the original for error bars.")
        return self._cached_bars

    @cached_property
    def _cached_bars(self) -> ErrorBars[X]:
        assert self._error_bars is not None
        return self._error_bars()

    def __getstate__(self) -> dict[str, object]:
        """Leave out the model, which cannot be pickled."""
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"_error_bars": None}

    def unless_interrupted(self) -> Self:
        if self.status == Status.INTERRUPTED:
            raise Interrupted(self)
        return self

    @property
    def concerns(self) -> list[str]:
        """The reasons to doubt the result of a finished run."""
        is_judged = self.status in (Status.CONVERGED, Status.STALLED) and not self._obstacle
        return list(self._diagnosis.concerns()) if is_judged else []

    @property
    def grade(self) -> str:
        """Whether the result can be trusted: "good", "doubtful" or "bad"."""
        return self._verdict[0]

    @property
    def _verdict(self) -> tuple[str, str]:
        """The grade, and one sentence that explains it."""
        if self._obstacle:
            return "bad", "The run could not leave its start. Do not rely on this result."
        if self.status == Status.STALLED:
            return "bad", "The model cannot explain the readings. Do not rely on this result."
        if self.status != Status.CONVERGED:
            return "bad", "The run is unfinished. Do not rely on this result yet."
        if self.concerns:
            return "doubtful", "The run met its stopping rule, but there are reasons for doubt."
        if self.heuristic:
            unchecked = "the stop was heuristic: no noise level checks it"
            return "doubtful", f"The fit is plausible, but {unchecked}."
        if self.threshold is None and self.degrees_of_freedom is None:
            advice = "Compare the residuals with the noise."
            return "doubtful", f"The run took its planned iterations. {advice}"
        return "good", "The model explains the readings to within their noise."

    def _repr_html_(self) -> str:
        """Show the summary and the picture in a notebook."""
        return _display.as_html(self)

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        steps = f"{self.iterations} iteration" + "s" * (self.iterations != 1)
        where = f"after {steps}, with a residual of {self.residual_norm:.4g}"
        if self.threshold:
            where += f" (the target is {self.threshold:.4g})"
        choice = (
            f" The result is iterate {self.selected_iteration}, the first near the closest fit, "
            "and may have fitted noise."
        ) * (self.degrees_of_freedom is None)
        obstacle = self._obstacle or (
            "the model cannot fit the data that well. The noise level may be too small, the bounds "
            "too tight, or the model or its units wrong." + choice
        )
        ending = {
            Status.CONVERGED: f"{'Stopped' if self.heuristic else 'Converged'} {where}.",
            Status.STOPPED: f"Stopped {where}: another stop came before the target was reached.",
            Status.STALLED: f"Stalled {where}: {obstacle}",
            Status.MAX_ITERATIONS: (
                f"Reached the iteration limit {where}. "
                "Raise max_iterations, or check the noise level."
            ),
            Status.CALLBACK: f"Stopped by a callback {where}.",
            Status.INTERRUPTED: f"Interrupted {where}. The checkpoint is saved; resume to go on.",
        }[self.status]
        return " ".join([ending, *self.remarks])


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run after its checkpoint was saved.

    Attributes:
        result: The run so far.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        self.result = result
