"""What a run returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from pdeland import _display
from pdeland.errors import InputError
from pdeland.penalties.base import Penalty
from pdeland.uncertainty.error_bars import ErrorBars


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
        risks: After `invert`, the estimated risk of each kind of penalty tried, less the lowest.
        distrusted: The places in the flat data of the outliers that a robust run found.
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
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {
            "_error_bars": None
        }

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
