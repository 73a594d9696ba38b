"""Synthetic readings from a stated truth."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.atomic import replacing, writing
from pdeland.problem.config.settings import Settings
from pdeland.problem.context import ProblemContext
from pdeland.problem.kind import Kind, Measurements
from pdeland.problem.parameters.parameter_types import parameters_of
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_root

import numpy as np
from mpi4py import MPI


def _deviation(experiment: Kind, count: int, layout: Measurements, exact: Array) -> Array | float:
    """Return the noise stated for one of `count` experiments, as `describe_noise` takes it."""
    data = experiment.data
    if (stated := experiment.simulate.noise_std) is not None:
        return stated
    if data.noise_level is not None:
        return data.noise_level / np.sqrt(len(layout.values) * count)
    absolute = data.noise_std if isinstance(data.noise_std, float) else layout.std
    is_replaced = layout.is_log or (data.noise_std is None and layout.std is not None)
    if data.relative_error is not None and not is_replaced:
        return np.hypot(0.0 if absolute is None else absolute, data.relative_error * exact)
    if absolute is None:
        raise InputError("Say how much noise to add, with --noise-std or simulate.noise_std.")
    return absolute


def simulate(settings: Settings) -> list[Measurements]:
    """Return each experiment's noisy readings, computed on a mesh `simulate.refine` times finer."""
    if not settings.truths:
        raise InputError("Say what the unknown is, with --truth or simulate.truth.")
    if missing := [name for name in settings.unknowns if name not in settings.truths]:
        raise InputError(f"Say what {missing[0]} is, with {settings.truth_key(missing[0])}.")
    context = ProblemContext(settings, is_simulation=True)
    for name, parameter in parameters_of(context).items():
        truth, where = settings.truths[name], settings.truth_key(name)
        parameter.start_from(parameter.values(truth, where), truth, where)
    generator, results = np.random.default_rng([settings.simulate.seed, 1]), []
    for experiment in settings.experiments:
        layout = experiment.layout(context)
        ones = np.ones(len(layout.values))
        operator = experiment.forward(context, layout, ones).operator
        values = operator.tangent(operator.start()).value
        std = _deviation(experiment, len(settings.experiments), layout, values)
        values = values + std * generator.standard_normal(len(values))
        has_column = std is layout.std or (experiment.data.noise_std == "column" and np.all(std))
        # A relative error comes on top of the column, when the file is read.
        is_combined = experiment.data.relative_error is not None and layout.std is not None
        column = layout.std if is_combined else std * ones
        results.append(replace(layout, values=values, std=column if has_column else None))
    return results


def write_simulation(
    settings: Settings, out: Path | None = None, *, overwrite: bool = False
) -> dict[Path, int]:
    """Simulate into `out`, or into the problem's own data files. Return each file's count."""
    comm, members = MPI.COMM_WORLD, defaultdict(list)
    for index, experiment in enumerate(settings.experiments):
        members[out or settings.path.parent / experiment.data.file].append(index)

    def check_places() -> None:
        for path in members:
            if path.suffix.lower() not in settings.kind.written_suffixes:
                wanted = " or ".join(settings.kind.written_suffixes)
                raise InputError(f"Cannot simulate into {path}. Give --out a name in {wanted}.")
            with writing(path):
                if path.exists() and not overwrite:
                    raise InputError(f"{path} exists. Choose another --out, or pass --overwrite.")

    on_root(comm, check_places)
    readings = simulate(settings)

    def write() -> None:
        for path, indices in members.items():
            with replacing(path) as partial:
                named = [(settings.experiments[i].name, readings[i]) for i in indices]
                settings.kind.write(partial, named)

    on_root(comm, write)
    return {path: sum(len(readings[i].values) for i in own) for path, own in members.items()}
