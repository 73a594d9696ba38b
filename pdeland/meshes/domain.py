"""A distributed mesh whose boundaries and regions have names."""

import copy
import unicodedata
from dataclasses import dataclass
from typing import Any

from pdeland.errors import InputError, suggestion

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

ALL = "all"


@dataclass(frozen=True)
class Parts:
    """The boundaries, or the regions, of a mesh.

    Attributes:
        kind: "boundary" or "region", for messages.
        tags: One tag for each entity in any part.
        tags_of: The tags that make up each part.
        aliases: The name for each physical number, written as text, and for each further name.
        everything: The entities of "all".
    """

    kind: str
    tags: MeshTags
    tags_of: dict[str, tuple[int, ...]]
    aliases: dict[str, str]
    everything: np.ndarray

    def resolve(self, name: str | int) -> str | None:
        """Return the part's own name, or None for the built-in "all"."""
        text = unicodedata.normalize("NFC", str(name))
        # A part may be named "2" while another has the number 2.
        if text in self.tags_of and (isinstance(name, str) or text not in self.aliases):
            return text
        if text in self.aliases:
            return self.aliases[text]
        if text == ALL:
            return None
        known = list(dict.fromkeys([*self.tags_of, ALL]))
        hint = f"{suggestion(text, known)} Use one of: {', '.join(known)}."
        raise InputError(f'The mesh has no {self.kind} "{name}".{hint}')

    def entities(self, name: str | int) -> np.ndarray:
        """Return the part's local entities, ascending."""
        part = self.resolve(name)
        if part is None:
            return self.everything.copy()
        return self.tags.indices[np.isin(self.tags.values, self.tags_of[part])]

    def measure(self, integral: str, mesh: Mesh, name: str | int) -> ufl.Measure:
        """Return the UFL measure of type `integral` on the part."""
        whole = ufl.Measure(integral, domain=mesh, subdomain_data=self.tags)
        part = self.resolve(name)
        if part is None:
            return whole
        tags = self.tags_of[part]
        return whole(tags if len(tags) > 1 else tags[0])


class Domain:
    """A mesh with named boundaries and regions, from `read_mesh` or `box_mesh`.

    A part is chosen by its name or its physical number. "all" is the whole exterior boundary, or
    the whole mesh, unless the file gives that name to a part of its own. An unknown name raises
    `InputError`. No method communicates.

    Attributes:
        mesh: The DOLFINx mesh, with ghost cells across shared facets.
        facet_tags: The file's physical numbers on facets. Where boundaries overlap or have no
            number, the tags are numbers that the file does not use.
        cell_tags: The same for regions.
        boundaries: The boundaries' names, by number and then by name, without the built-in "all".
        regions: The regions' names, likewise.
    """

    def __init__(
        self,
        mesh: Mesh,
        boundaries: Parts,
        regions: Parts,
        interior_boundaries: set[str],
        description: dict[str, Any],
    ) -> None:
        self.mesh = mesh
        self.facet_tags, self.cell_tags = boundaries.tags, regions.tags
        self.boundaries, self.regions = tuple(boundaries.tags_of), tuple(regions.tags_of)
        self._boundaries, self._regions = boundaries, regions
        self._interior_boundaries = interior_boundaries
        self._description = description

    def facets(self, name: str | int = ALL) -> np.ndarray:
        """Return the local indices of a boundary's facets, ghosts included."""
        return self._boundaries.entities(name)

    def cells(self, name: str | int = ALL) -> np.ndarray:
        """Return the local indices of a region's cells, ghosts included."""
        return self._regions.entities(name)

    def dx(self, name: str | int = ALL) -> ufl.Measure:
        """Return the measure on a region."""
        return self._regions.measure("dx", self.mesh, name)

    def ds(self, name: str | int = ALL) -> ufl.Measure:
        """Return the measure on a boundary's exterior facets, of which it must have some."""
        if self._boundaries.resolve(name) in self._interior_boundaries:
            raise InputError(
                f'Boundary "{name}" lies inside the mesh, so nothing flows out through it. Give it '
                "a Dirichlet condition, or integrate over it with dS in Python."
            )
        return self._boundaries.measure("ds", self.mesh, name)

    def dS(self, name: str | int) -> ufl.Measure:
        """Return the measure on a boundary's interior facets. "all" is every interior facet."""
        return self._boundaries.measure("dS", self.mesh, name)

    def describe(self) -> dict[str, Any]:
        """Return the whole mesh's sizes, measures and parts, ready for JSON."""
        return copy.deepcopy(self._description)

    def __repr__(self) -> str:
        cells = f"{self._description['cells']} {self._description['cell_type']} cells"
        return f"<Domain of {cells}, boundaries {self.boundaries}, regions {self.regions}>"
