"""The contents of summary.json, whose keys docs/command-line.md explains. Loads nothing heavy."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

FORMAT = 2


@dataclass(frozen=True)
class UnknownSummary:
    """The figures of one unknown. `Estimate` says what they mean."""

    range: tuple[float, float]
    weak_share: float
    informed_share: float | None
    error: float | None


@dataclass(frozen=True)
class NumberSummary:
    """An unknown number, with its error bar and its stated truth if it has them."""

    value: float
    std: float | None = None
    lower: float | None = None
    upper: float | None = None
    informed: float | None = None
    truth: float | None = None


@dataclass(frozen=True)
class Outlier:
    """A reading that a robust run distrusts. `place` holds its labels, such as x and t."""

    file: str
    row: int | None
    place: dict[str, float | str]


@dataclass(frozen=True)
class DataFile:
    """One way in which a file of readings was read. `Readings` says what the attributes mean."""

    file: str
    columns: dict[str, list[str]]
    unused: list[str]
    units: dict[str, str]
    start: str | None


@dataclass(frozen=True)
class Uncertainty:
    """The effective number of parameters, and what the error bars assume."""

    resolved: float
    assumptions: str


@dataclass(frozen=True, kw_only=True)
class Summary:
    """A run's summary. A key that earlier releases did not write needs a default."""

    format: int
    status: str
    message: str
    grade: str
    verdict: str
    concerns: list[str]
    warnings: list[str]
    iterations: int
    selected_iteration: int
    heuristic: bool
    chi_squared: float | None = None
    degrees_of_freedom: float | None = None
    residual_norm: float
    threshold: float | None
    noise_level: float | None
    noise_std: float | None
    noise_origin: str
    residual_rms: float
    residual_correlation: float | None
    readings: int
    dropped_readings: int
    data_files: list[DataFile] = field(default_factory=list)
    findings: dict[str, object] = field(default_factory=dict)
    distrusted: list[Outlier] = field(default_factory=list)
    unknowns: dict[str, UnknownSummary]
    numbers: dict[str, NumberSummary] = field(default_factory=dict)
    correlations: list[list[float]] = field(default_factory=list)
    uncertainty: Uncertainty | None = None
    penalty: str | None = None
    priors: dict[str, str] = field(default_factory=dict)
    noise: str | None = None
    risks: dict[str, float] = field(default_factory=dict)
    beta: float | None
    solves: int
    seconds: float
    ranks: int
    mesh: dict[str, float | str]
    problem: str
    settings: dict[str, object]
    digest: dict[str, str]
    versions: dict[str, str]

    def to_json(self) -> str:
        """Return the file's text, in which the first unknown's figures also stand at the top."""
        stored: dict[str, Any] = {}
        for key, value in asdict(self).items():
            if key == "unknowns":
                stored |= next(iter(value.values()))
            stored[key] = value
        for key in ("priors", "noise"):  # Only a posterior has them.
            if not stored[key]:
                del stored[key]
        for outlier in stored["distrusted"]:
            outlier |= outlier.pop("place")
        for name, number in stored["numbers"].items():
            stored["numbers"][name] = {key: own for key, own in number.items() if own is not None}
        return json.dumps(stored, indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str) -> Self | None:
        """Read a summary of any released format. Return None if the text is no such thing."""
        try:
            stored = json.loads(text)
            if stored["format"] not in range(1, FORMAT + 1):
                return None
            unknowns = stored.get("unknowns") or {"": {"informed_share": None} | stored}
            bars, numbers = stored.get("uncertainty"), stored.get("numbers", {})
            return _from_keys(
                cls,
                stored,
                data_files=[_from_keys(DataFile, own) for own in stored.get("data_files", [])],
                distrusted=[
                    Outlier(own.pop("file"), own.pop("row"), own)
                    for own in stored.get("distrusted", [])
                ],
                unknowns={name: _from_keys(UnknownSummary, own) for name, own in unknowns.items()},
                numbers={name: _from_keys(NumberSummary, own) for name, own in numbers.items()},
                uncertainty=bars and _from_keys(Uncertainty, bars),
            )
        except (ValueError, TypeError, KeyError, AttributeError):
            return None


def _from_keys(kind: Any, stored: dict[str, object], **converted: object) -> Any:
    """Leave out the keys that a later release has added within the format."""
    names = {own.name for own in fields(kind)}
    return kind(**{key: own for key, own in (stored | converted).items() if key in names})
