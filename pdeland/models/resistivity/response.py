"""The readings for one resistivity, and their dense Jacobian."""

from collections.abc import Iterator

from pdeland.models.resistivity.ground import Ground
from pdeland.models.resistivity.potentials import Potentials
from pdeland.models.resistivity.readings import SIGNS
from pdeland.spaces.base import Array
from pdeland.spaces.layout import cell_labels

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

# The numbers in one block of the Jacobian by cells.
_BLOCK = 1 << 21
# The products between electrodes that are formed at a time, so that they stay in the cache.
_CACHED = 1 << 17
_SOURCES_A_GROUP = 24


class ReadingGroup:
    """Some readings, and the electrodes that they use.

    Args:
        readings: Their rows in `abmn`.
        abmn: Every reading's electrodes among those that are solved for, or −1 for none.
    """

    def __init__(self, readings: Array, abmn: Array) -> None:
        self.readings, own = readings, abmn[readings]
        (self.sources, first), (self.sensors, second) = (
            np.unique(pair.clip(0), return_inverse=True) for pair in np.hsplit(own, 2)
        )
        self.size = len(self.sources) * len(self.sensors)
        self._places = (first[:, :, None] * len(self.sensors) + second[:, None]).reshape(-1, 4).T
        self._signs = (
            (SIGNS * (own[:, :2, None] >= 0) * (own[:, None, 2:] >= 0)).reshape(-1, 4).T.copy()
        )

    def combined(self, tables: Array) -> Array:
        """Return the readings of each table of values between `sources` and `sensors`."""
        terms = tables.reshape(len(tables), -1).take(self._places, axis=1)
        return np.einsum("tkr,kr->tr", terms, self._signs)


def grouped(abmn: Array) -> list[ReadingGroup]:
    """Split the readings by their sources if that saves work, as on long or separate lines."""
    whole = ReadingGroup(np.arange(len(abmn)), abmn)
    keys = abmn[:, :2].max(axis=1) // _SOURCES_A_GROUP
    parts = [ReadingGroup(np.flatnonzero(keys == key), abmn) for key in np.unique(keys)]
    return parts if sum(part.size for part in parts) < whole.size / 2 else [whole]


class SurveyResponse:
    """The electrodes' fields for the logarithms of the cells' resistivities."""

    def __init__(self, potentials: Potentials, groups: list[ReadingGroup], logs: Array) -> None:
        self.logs, self._potentials, self._groups = logs, potentials, groups
        self._fields = potentials.solve(np.exp(-logs))
        between = potentials.at_electrodes(self._fields)
        self.resistances = np.empty(sum(len(group.readings) for group in groups))
        for group in groups:
            own = between[np.ix_(group.sources, group.sensors)]
            self.resistances[group.readings] = group.combined(own[None])[0]
        self._matrix: Array | None = None

    def by_cells(self, cells: Array, slopes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of `cells`, and for each a row of derivatives by its log resistivity."""
        step = max(1, _BLOCK // len(slopes))
        few = max(1, _CACHED // max(group.size for group in self._groups))
        for start in range(0, len(cells), step):
            part = cells[start : start + step]
            block = np.empty((len(part), len(slopes)))
            for first in range(0, len(part), few):
                rows = slice(first, first + few)
                fields, currents = self._potentials.in_cells(self._fields, part[rows])
                for group in self._groups:
                    products = (
                        fields[..., group.sources].swapaxes(1, 2) @ currents[..., group.sensors]
                    )
                    block[rows, group.readings] = group.combined(products)
            block *= slopes
            block *= np.exp(-self.logs[part, None])
            yield part, block

    def blocks(self, means: sp.csr_array, slopes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of the unknown's entries, and a part of their columns of F′, as rows.

        Args:
            means: The map from this rank's entries to the cells' logarithms.
            slopes: Each value's derivative by its resistance.
        """
        for part, by_cell in self.by_cells(np.flatnonzero(np.diff(means.indptr)), slopes):
            shares = means[part]
            columns = np.unique(shares.indices)
            yield columns, shares[:, columns].T @ by_cell

    def matrix(self, means: sp.csr_array, slopes: Array) -> Array:
        """Return this rank's columns of F′. It is kept, so the arguments must not change."""
        if self._matrix is None:
            transposed = np.zeros((means.shape[1], len(slopes)))
            for columns, block in self.blocks(means, slopes):
                transposed[columns] += block
            self._matrix = transposed.T
        return self._matrix


def cell_means(space: fem.FunctionSpace, ground: Ground) -> sp.csr_array:
    """Return the map from all ranks' entries of the unknown to its mean on each cell of `whole`."""
    mesh, index_map = space.mesh, space.dofmap.index_map
    local = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
    own = cell_labels(mesh)[: len(local)], index_map.local_to_global(local.ravel())
    labels, entries = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
    order, width = np.argsort(labels), local.shape[1]
    entries = entries.reshape(-1, width)[order[np.searchsorted(labels[order], ground.owners)]]
    rows = np.full(entries.size, 1 / width), entries.ravel(), width * np.arange(len(entries) + 1)
    return sp.csr_array(rows, shape=(len(entries), index_map.size_global))
