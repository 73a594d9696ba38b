"""Difference imaging as the default of a tomography problem that has a reference."""

from typing import Any

from pdeland.errors import InputError, warn
from pdeland.models.imaging.difference import MOST_ELECTRODES, DifferenceImaging
from pdeland.models.tomography import Tomography
from pdeland.problem.config.contents import Contents
from pdeland.problem.context import ProblemContext
from pdeland.problem.kinds.tomography.electrodes import ElectrodeKind
from pdeland.problem.plan import Plan
from pdeland.spaces.base import Array

import numpy as np
from dolfinx import fem


def obstacle(settings: Contents[ElectrodeKind]) -> str | None:
    """Say what in the file asks for another method than difference imaging, if anything does."""
    model, data, unknown = settings.kind.model, settings.data, settings.unknown
    if data.reference is None:
        return "there is no data.reference"
    if not 4 <= model.electrode_count <= MOST_ELECTRODES:
        return f"there are not 4 to {MOST_ELECTRODES} electrodes"
    is_other = {
        **{key: key.startswith("method.") for key in settings.stated},
        "method.max_iterations": False,
        **dict.fromkeys(("data.noise_level", "data.model_error", "data.relative_error"), True),
        "data.noise_std": isinstance(data.noise_std, str),
        "model.calibrate": not model.calibrate,
        "unknown.scale": unknown.scale == "linear",
        "unknown.weight": unknown.weight == "uniform",
    }
    if others := sorted(key for key in settings.stated if is_other[key]):
        return f"the file sets {others[0]}"
    return "the file says format = 1" if settings.is_classic else None


def _bounds(context: ProblemContext, background: fem.Function) -> dict[str, Array]:
    """Return the bounds on σ. Outside `unknown.region` both are the background."""
    unknown, space = context.settings.unknown, background.function_space
    inside = context.in_region(space, *unknown.regions) if unknown.regions else np.array(True)
    size = space.dofmap.index_map.size_local
    given = {
        key: free if own is None else context.values(own, space, f"unknown.{key}")
        for key, own, free in (("lower", unknown.lower, 0.0), ("upper", unknown.upper, np.inf))
    }
    return {key: np.where(inside, own, background.x.array)[:size] for key, own in given.items()}


def imaging_plan(
    kind: ElectrodeKind, context: ProblemContext, model: Tomography
) -> tuple[Plan, DifferenceImaging]:
    """Calibrate the context's parameter and the model to the reference, and pose the problem."""
    data, limit = kind.data, kind.method.max_iterations
    assert data.reference is not None
    files = [data.reference, data.file, *(data.frames or [])]
    reference, first, *others = (kind.read(context, file) for file in files)
    # The start may be in any unit, so the bounds must not have cut its shape.
    sigma, initial = context.parameter, kind.unknown.initial
    start = 1.0 if initial is None else initial
    sigma.x.array[:] = context.values(start, sigma.function_space, "unknown.initial")
    own_model = model.with_patterns(model.injections, model.measurements)
    imaging = DifferenceImaging(own_model, reference.values)
    sigma.x.array[:] = imaging.calibrated.background.x.array
    model.contact_impedance.value[:] = imaging.calibrated.contact_impedance
    options: dict[str, Any] = {"noise_std": data.noise_std, **_bounds(context, sigma)}
    frame = imaging.frame(first.values, **options)
    limits = {} if limit is None else {"max_iterations": limit}

    # The run weighs all combinations alike, so they are judged by one deviation too.
    typical = np.sqrt(np.mean(frame.deviations**2))

    def frames() -> list[fem.Function]:
        found = []
        for file, own in zip(files[2:], others, strict=True):
            try:
                image = imaging.image(own.values, **options, **limits)
            except InputError as error:
                warn(f"{file} has no image: {error}")
                found.append(model.domain.element(np.full(model.domain.size, np.nan)))
                continue
            if image.result.status != "converged":
                warn(f"{file}: {image.result.message}")
            found.append(image.conductivity)
        return found

    plan = Plan(
        frame.operator,
        frame.data,
        frame.arguments | limits,
        physical=frame.operator.physical,
        predicted=lambda x: frame.explained(x).ravel(),
        scaled_residual=lambda x: (frame.data - frame.operator.tangent(x).value) / typical,
        noise_std=frame.noise_std,
        frames=frames,
    )
    return plan, imaging
