"""Mesh tags written into every integral, so that a form's terms can be assembled apart."""

from collections import Counter, defaultdict

from pdeland._compat import is_same
from pdeland.errors import InputError, warn
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh, MeshTags

# A measure's subdomain data: mesh tags, or each tag with DOLFINx's list of its entities.
type Tags = MeshTags | list[tuple[int, Array]]

_NAMES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def numbers_of(measure: ufl.Measure | ufl.Integral) -> tuple[int, ...]:
    """Return the tags that are integrated over: none for the whole mesh."""
    given = measure.subdomain_id()
    return () if isinstance(given, str) else tuple(map(int, np.atleast_1d(given)))


def tagged_entities(kind: str, tags: Tags, number: int) -> Array:
    """Return DOLFINx's list of the cells, or of cells and their facets, that have this tag."""
    found = dict(get_integration_domains(fem.IntegralType[kind], tags, [number]))
    return found.get(number, np.zeros(0, dtype=np.int32))


def require_fitting_tags(mesh: Mesh, kind: str, tags: Tags | None) -> None:
    """Refuse tags of another mesh or dimension, whose indices would name other entities."""
    if not isinstance(tags, MeshTags):
        return
    topology, name = mesh.topology, _NAMES.get(kind, kind)
    wanted = topology.dim - _CODIMENSIONS.get(kind, topology.dim)
    if tags.dim != wanted:
        raise InputError(
            f"The tags of {name} mark entities of dimension {tags.dim}, but it needs {wanted}. "
            "Give cell tags to dx, and facet tags to ds and dS."
        )
    if not is_same(tags.topology, mesh.topology):
        raise InputError(f"The tags of {name} belong to another mesh. Make them on the form's.")


def with_tags(form: ufl.Form) -> ufl.Form:
    """Give all integrals of one kind the same tags. Collective.

    DOLFINx takes a form's tags from its first integral of each kind, so that `ufl.dx(2)` borrows
    them from another term, and would lose them if it were assembled alone.
    """
    groups = defaultdict(list)
    for integral in form.integrals():
        groups[integral.ufl_domain(), integral.integral_type()].append(integral)
    return ufl.Form([i for group in groups.values() for i in _sharing_tags(_disjoint(group))])


def _disjoint(integrals: list[ufl.Integral]) -> list[ufl.Integral]:
    """Part dx((1, 2)) if dx(1) occurs too, since FFCx chooses one rule for each tag."""
    uses = Counter(n for numbers in {numbers_of(i) for i in integrals} for n in numbers)
    if max(uses.values(), default=1) == 1:
        return integrals
    return [
        i.reconstruct(subdomain_id=n) for i in integrals for n in numbers_of(i) or ["everywhere"]
    ]


def _sharing_tags(integrals: list[ufl.Integral]) -> list[ufl.Integral]:
    mesh, kind = integrals[0].ufl_domain().ufl_cargo(), integrals[0].integral_type()
    name, numbered = _NAMES.get(kind, kind), [i for i in integrals if numbers_of(i)]
    given = _distinct_tags(numbered) or _distinct_tags(integrals)
    if not numbered:
        return [i.reconstruct(subdomain_data=given[0]) for i in integrals] if given else integrals
    for integral in numbered:
        if integral.subdomain_data() is None and len(given) != 1:
            raise InputError(
                f"{name}({integral.subdomain_id()}) does not say which mesh tags it means. "
                f'Make the measure with ufl.Measure("{name}", subdomain_data=tags).'
            )

    def tags_of(integral: ufl.Integral) -> Tags:
        return given[0] if integral.subdomain_data() is None else integral.subdomain_data()

    for tags in given:
        require_fitting_tags(mesh, kind, tags)
    regions = {(id(tags_of(i)), n): tags_of(i) for i in numbered for n in numbers_of(i)}
    entities = {key: tagged_entities(kind, tags, key[1]) for key, tags in regions.items()}
    for (_, number), found in entities.items():
        if not on_any_rank(mesh.comm, len(found)):
            warn(f"{name}({number}) is empty, so its terms vanish. Check the tag.")
    if len(given) == 1:
        return [i.reconstruct(subdomain_data=given[0]) for i in integrals]
    # DOLFINx takes one set of tags for each kind, so several are merged under new numbers.
    renumbered = {key: new for new, key in enumerate(entities)}
    merged = list(enumerate(entities.values()))
    return [
        i.reconstruct(
            subdomain_id=tuple(renumbered[id(tags_of(i)), n] for n in numbers_of(i)) or None,
            subdomain_data=merged,
        )
        for i in integrals
    ]


def _distinct_tags(integrals: list[ufl.Integral]) -> list[Tags]:
    found = {id(i.subdomain_data()): i.subdomain_data() for i in integrals}
    return [tags for tags in found.values() if tags is not None]


def region_key(integral: ufl.Integral) -> tuple[int, str, tuple[int, ...], int]:
    """What two integrals have in common if they cover the same entities, while their tags live."""
    numbers = numbers_of(integral)
    tags = id(integral.subdomain_data()) if numbers else 0
    return integral.ufl_domain().ufl_id(), integral.integral_type(), numbers, tags
