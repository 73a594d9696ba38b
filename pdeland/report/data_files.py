"""Which columns of the files of readings were used, and which were left."""

from typing import TypedDict

from pdeland.problem.problem import Problem

_MOST_SHOWN = 12


class DataFile(TypedDict):
    """One file's entry in summary.json. The keys are attributes of `Measurements`."""

    file: str
    columns: dict[str, list[str]]
    unused: list[str]
    units: dict[str, str]
    start: str | None


def data_files(problem: Problem) -> list[DataFile]:
    """Return an entry for each way in which the experiments read a file."""
    entries: list[DataFile] = []
    for own in problem.readings:
        entry = DataFile(
            file=own.source,
            columns=own.columns,
            unused=own.unused,
            units=own.units,
            start=own.start,
        )
        if own.columns and entry not in entries:
            entries.append(entry)
    return entries


def _listed(headings: list[str]) -> str:
    more = len(headings) - _MOST_SHOWN
    return ", ".join(headings[:_MOST_SHOWN]) + f" and {more} more" * (more > 0)


def usage_lines(entries: list[DataFile]) -> list[tuple[str, str]]:
    """Return the entries as pairs of a title and a line of text."""
    lines = []
    for entry in entries:
        used = "; ".join(f"{role} = {_listed(own)}" for role, own in entry["columns"].items())
        lines += [("File", entry["file"]), ("Used", used)]
        lines.append(("Left", _listed(entry["unused"]) or "no column"))
        if "t" in entry["columns"]:
            unit = entry["units"].get("t", "the model's unit, since the file states none")
            since = f" from {entry['start']}" if entry["start"] else ""
            lines.append(("Times", f"in {unit}{since}"))
    return lines
