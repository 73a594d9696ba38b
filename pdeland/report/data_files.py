"""Which columns of the files of readings were used, and which were left."""

from pdeland.problem.problem import Problem
from pdeland.report.results.summary import DataFile


def data_files(problem: Problem) -> list[DataFile]:
    """Return an entry for each way in which the experiments read a file."""
    entries: list[DataFile] = []
    for own in problem.readings:
        entry = DataFile(own.source, own.columns, own.unused, own.units, own.start)
        if own.columns and entry not in entries:
            entries.append(entry)
    return entries
