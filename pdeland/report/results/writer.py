"""Writing all of a run's results."""

import functools
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from pdeland._compat import cell_nodes, coordinate_map
from pdeland.files.atomic import writing
from pdeland.files.csv_files import write_csv
from pdeland.methods.result import Record
from pdeland.problem.context import ProblemContext
from pdeland.problem.parameters.parameter_types import FieldParameter, RegionParameter
from pdeland.report.estimate import Estimate
from pdeland.report.html.page import figures_of, report_html
from pdeland.report.outcome import Outcome
from pdeland.report.results.folder import REPORT, SUMMARY, Folder
from pdeland.report.results.summary import Summary
from pdeland.report.results.xdmf import open_xdmf
from pdeland.report.summarising import summarise
from pdeland.spaces.collective import from_root, on_root

from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

# Above what HDF5 and the XML add to the arrays of one mesh or field.
_SPARE_BYTES = 1 << 16


def _require_room(context: ProblemContext, path: Path, numbers: int) -> None:
    """Write as many bytes on trial, which meets quotas too. On a full disk HDF5 aborts."""

    def attempt() -> None:
        with writing(path.parent.parent), tempfile.TemporaryFile(dir=path.parent) as file:
            for _ in range(8 * numbers // _SPARE_BYTES + 2):
                file.write(bytes(_SPARE_BYTES))

    on_root(context.comm, attempt)


def _write_fields(
    context: ProblemContext,
    path: Path,
    mesh: Mesh,
    fields: Iterable[tuple[str, float, fem.Function]],
) -> None:
    """Write named Functions at their times. XDMF holds values by cell, or at the mesh's nodes."""
    nodes, degree = mesh.geometry.index_map().size_global, coordinate_map(mesh).degree
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    _require_room(context, path, cells * cell_nodes(mesh).shape[1] + 3 * nodes)

    @functools.cache
    def holder(element: tuple[object, ...]) -> fem.Function:
        return fem.Function(fem.functionspace(mesh, element))

    with open_xdmf(path, mesh) as write:
        for name, time, function in fields:
            stored, own_degree = function, function.function_space.ufl_element().degree
            if own_degree not in (0, degree):
                stored = holder(("P", degree, *filter(None, [function.ufl_shape])))
                stored.interpolate(function)
                stored.x.scatter_forward()
            stored.name = name
            _require_room(
                context, path, (nodes if own_degree else cells) * 3 ** len(stored.ufl_shape)
            )
            write(stored, time)


def _suffix(index: int, estimate: Estimate) -> str:
    """The first unknown has solution.csv, and a further one solution-NAME.csv."""
    return f"-{estimate.unknown.name}" if index else ""


def _tables(outcome: Outcome) -> dict[str, Mapping[str, ArrayLike]]:
    """Return the columns of each CSV file. Those of the unknowns are on rank 0 alone."""
    history = dict(zip(Record._fields, zip(*outcome.result.history, strict=True), strict=True))
    tables: dict[str, Mapping[str, ArrayLike]] = {"history": history, "fit": outcome.fit}
    for index, own in enumerate(outcome.estimates):
        suffix, space = _suffix(index, own), own.unknown.parameter.space
        tables[f"solution{suffix}"] = own.columns(value=own.arrays["solution"])
        if own.has_bars:
            ends = {end: own.arrays[end] for end in ("lower", "upper")}
            tables[f"uncertainty{suffix}"] = own.columns(**ends)
        if frames := {f"frame{k}": space.array(f) for k, f in enumerate(outcome.frames, start=1)}:
            tables["frames"] = own.columns(**frames)
    return tables


def _write_all_fields(outcome: Outcome, place: Path) -> None:
    context, forwards = outcome.problem.context, outcome.problem.forwards
    for index, own in enumerate(outcome.estimates):
        if not isinstance(own.unknown.parameter, FieldParameter | RegionParameter):
            continue
        files = {"solution": ["solution"], "sensitivity": ["sensitivity"]}
        files |= {"uncertainty": ["lower", "upper", "informed"]} if own.has_bars else {}
        for stem, names in files.items():
            fields = [(name, 0.0, own.function(name)) for name in names]
            mesh = fields[0][2].function_space.mesh
            _write_fields(context, place / f"{stem}{_suffix(index, own)}.xdmf", mesh, fields)
    if outcome.frames:
        series = (("solution", float(k), own) for k, own in enumerate(outcome.frames, start=1))
        _write_fields(context, place / "frames.xdmf", context.mesh, series)
    if any(forward.states for forward in forwards):
        states = (
            ("u" if len(forwards) == 1 else f"u{number}", time, state)
            for number, forward in enumerate(forwards, start=1)
            if forward.states
            for time, state in forward.states(outcome.solution)
        )
        _write_fields(context, place / "state.xdmf", context.mesh, states)


def write_results(folder: Folder, outcome: Outcome, warnings: Sequence[str]) -> Summary:
    """Write every file, and return the summary. Every rank must call this."""
    context, tables, figures = outcome.problem.context, _tables(outcome), figures_of(outcome)
    # A warning about one experiment is given on the rank that solves it.
    warnings = list(
        dict.fromkeys(text for own in context.copies.allgather(warnings) for text in own)
    )

    def write_from_root(place: Path) -> Summary:
        summary = summarise(outcome, warnings)
        with writing(folder.path):
            for name, columns in tables.items():
                write_csv(place / f"{name}.csv", columns)
            page = report_html(outcome, figures, summary)
            (place / REPORT).write_text(page, encoding="utf-8", errors="replace")
            (place / SUMMARY).write_text(summary.to_json())
        return summary

    def write(place: Path) -> Summary:
        _write_all_fields(outcome, place)
        return from_root(context.comm, lambda: write_from_root(place))

    with folder.staged() as place:
        return from_root(context.copies, lambda: write(place))
