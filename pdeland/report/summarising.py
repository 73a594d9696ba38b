"""From a run's outcome to its summary."""

import platform
from collections.abc import Sequence

from pdeland import __version__
from pdeland.problem.parameters.parameter_types import FieldParameter, NumberParameter
from pdeland.problem.problem import Problem
from pdeland.report.outcome import Outcome
from pdeland.report.results.summary import FORMAT, DataFile, Summary, Uncertainty, UnknownSummary
from pdeland.report.verdict import in_files_words, neighbour_correlation
from pdeland.report.wording import ASSUMPTIONS

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


def _versions() -> dict[str, str]:
    return {
        "pdeland": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split())[:60],
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def data_files(problem: Problem) -> list[DataFile]:
    """Return an entry for each way in which the experiments read a file."""
    entries: list[DataFile] = []
    for own in problem.readings:
        entry = DataFile(own.source, own.columns, own.unused, own.units, own.start)
        if own.columns and entry not in entries:
            entries.append(entry)
    return entries


def _priors(outcome: Outcome) -> dict[str, str]:
    """Return each unknown's prior in words, by what it describes. A free number has none."""
    if not (prior := outcome.result.prior):
        return {}
    pairs = zip(
        outcome.problem.unknowns, prior if isinstance(prior, list) else [prior], strict=True
    )
    return {
        "the logarithm of " * own.is_log + own.name: str(each)
        for own, each in pairs
        if own.section.prior or not isinstance(own.parameter, NumberParameter)
    }


def summarise(outcome: Outcome, warnings: Sequence[str]) -> Summary:
    """Return the summary. Involves no other rank."""
    problem, result = outcome.problem, in_files_words(outcome)
    std, mesh = outcome.fit.get("std"), problem.context.domain.describe()
    first, resolved = problem.unknowns[0].parameter, outcome.resolved
    of_logarithms = ", in their logarithms" * problem.readings[0].is_log
    return Summary(
        # Keys are added without a new format. Other unknowns than one field change the files.
        format=FORMAT if problem.settings.named or type(first) is not FieldParameter else 1,
        status=str(result.status),
        message=result.message,
        grade=result.grade,
        verdict=result._verdict[1],
        concerns=result.concerns,
        warnings=list(warnings),
        iterations=result.iterations,
        selected_iteration=result.selected_iteration,
        heuristic=result.heuristic,
        chi_squared=outcome.chi_squared,
        degrees_of_freedom=result.degrees_of_freedom,
        residual_norm=result.residual_norm,
        threshold=result.threshold,
        noise_level=result.noise_level,
        noise_std=None if std is None or np.ptp(std) else float(std[0]),
        noise_origin=problem.noise.origin,
        residual_rms=float(np.sqrt(np.mean(outcome.fit["residual"] ** 2))),
        residual_correlation=neighbour_correlation(outcome),
        readings=len(outcome.fit["residual"]),
        dropped_readings=sum(own.dropped for own in problem.readings),
        data_files=data_files(problem),
        findings=problem.settings.kind.findings(problem.context),
        distrusted=outcome.distrusted,
        unknowns={
            own.unknown.name: UnknownSummary(
                own.range, own.weak_share, own.informed_share, own.error
            )
            for own in outcome.estimates
        },
        numbers=outcome.numbers,
        correlations=np.nan_to_num(outcome.correlations).tolist(),
        uncertainty=None if resolved is None else Uncertainty(resolved, ASSUMPTIONS),
        penalty=type(result.penalty).__name__,
        priors=_priors(outcome),
        noise=f"{result.noise}{of_logarithms}" if result.noise else None,
        risks=result.risks,
        beta=result.penalty.beta,
        solves=result.solves,
        seconds=result.history[-1].seconds,
        ranks=problem.context.comm.size * problem.context.copies.size,
        mesh={key: mesh[key] for key in ("cells", "cell_type", "vertices", "measure")},
        problem=str(problem.settings.path),
        settings=problem.settings.effective(),
        digest=problem.digest,
        versions=_versions(),
    )
