"""The `prior` of [unknown] as an object for `invert`."""

from pdeland.errors import InputError
from pdeland.inference.priors.average import Automatic, Average
from pdeland.inference.priors.base import Prior
from pdeland.inference.priors.edges import Edges
from pdeland.inference.priors.matern import Matern
from pdeland.inference.priors.normal import Normal
from pdeland.inference.priors.spots import Spots
from pdeland.problem.config.schema import FileField
from pdeland.problem.config.sections import PriorSection
from pdeland.problem.parameters.parameter_types import NumberParameter
from pdeland.problem.parameters.scaled_parameter import ScaledParameter
from pdeland.spaces.base import Array


def _stated(unknown: ScaledParameter, given: PriorSection) -> Prior:
    where = f"{unknown.parameter.where}.prior"
    if isinstance(unknown.parameter, NumberParameter) and given.kind != "normal":
        raise InputError(f'{where}.kind must be "normal" for a number, not "{given.kind}".')
    mean = None if given.mean is None else unknown.in_scale(given.mean, f"{where}.mean")
    match given.kind:
        case "normal":
            return Normal(mean, given.std)
        case "edges":
            return Edges()
        case "spots":
            return Spots(mean)
    try:
        return Matern(mean, given.std, given.length, given.order, given.stretch, given.angle)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def prior_of(unknown: ScaledParameter, start: Array, kind: str | None) -> Prior:
    """Return the stated prior, or the one that a penalty's name stands for."""
    section, settings = unknown.section, unknown.parameter.context.settings
    if isinstance(section.prior, list):
        return Average([_stated(unknown, own) for own in section.prior])
    if section.prior:
        return _stated(unknown, section.prior)
    # A file may hold an earlier result, which must not count as knowledge beside its own readings.
    is_result = isinstance(section.initial, FileField) and not settings.data.reference
    has_pattern = not (is_result or isinstance(section.initial, float | None))
    is_field = not isinstance(unknown.parameter, NumberParameter)
    return Automatic(kind, start if has_pattern and is_field else None)
