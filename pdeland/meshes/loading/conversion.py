"""From what a file holds to one checked mesh with its boundaries and regions."""

from collections import defaultdict

from pdeland.errors import InputError
from pdeland.meshes.cell_measures import cell_measures
from pdeland.meshes.facets import Facets
from pdeland.meshes.formats.mesh_file import CellBlock, MeshFile, rows_by_label
from pdeland.meshes.loading.uniform_cells import complete_serendipity, split_quadrilaterals
from pdeland.meshes.serial import Group, SerialMesh
from pdeland.meshes.shapes import (
    QUADRILATERAL,
    TRIANGLE,
    CellShape,
    add_midpoint_nodes,
    number_entities,
)

import numpy as np

# Coordinates that vary by less than this fraction of the mesh's size are constant.
_FLAT = 1e-7


# Coordinates that overflow show up as degenerate cells.
@np.errstate(all="ignore")
def assemble(file: MeshFile) -> SerialMesh:
    """Keep the file's cells of the highest dimension, with their nodes, and check them."""
    blocks = file.cell_blocks()
    if not blocks or blocks[0].shape.dimension == 0:
        raise InputError(f"{file.path} has no cells. Mesh the geometry, then export it again.")
    dimension = blocks[0].shape.dimension
    _require_flat(file, blocks, dimension)
    # Point fields ride along as further coordinates, so that added nodes get their values.
    values = np.column_stack([file.points[:, :dimension], *file.point_fields.values()])
    shape, values, cells, sources = _alike_cells(file, blocks, values)

    # Gmsh 2.2 and DOLFINx repeat a cell for each group that it is in.
    first, numbers = number_entities(cells[:, : shape.corners])
    kept = np.sort(first)
    cell_of_row = np.searchsorted(kept, first[numbers])
    used, cells = np.unique(cells[kept], return_inverse=True)
    node_of = np.full(len(values), -1)
    node_of[used] = np.arange(len(used))
    points = np.ascontiguousarray(values[used, :dimension])

    measures = cell_measures(shape, points, cells)
    _require_sound_cells(file, shape, points, cells, measures)
    facets = Facets(shape, points, cells)
    _require_sound_facets(file, facets, points, has_unused_nodes=len(used) < len(values))

    def region(name: str, number: int | None, rows: np.ndarray) -> Group:
        members = np.unique(cell_of_row[np.isin(sources, rows)])
        return Group(name, number, members, float(measures[members].sum()), len(members))

    regions = [region(*named) for named in _named_rows(file, dimension, blocks)]
    return SerialMesh(
        shape,
        points,
        cells,
        float(measures.sum()),
        exterior=facets.group("all", None, np.flatnonzero(facets.cell_counts == 1)),
        boundaries=_in_order(_boundaries(file, dimension - 1, facets, node_of)),
        regions=_in_order(regions),
        point_fields=dict(zip(file.point_fields, values[used, dimension:].T, strict=True)),
        aliases=file.aliases,
        cell_fields={name: field[sources[kept]] for name, field in file.cell_fields().items()},
    )


def _require_flat(file: MeshFile, blocks: list[CellBlock], dimension: int) -> None:
    used = np.zeros(len(file.points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    points = file.points[used]
    if not np.isfinite(points).all():
        bad = points[~np.isfinite(points).all(axis=1)][0]
        raise InputError(
            f"{file.path} has a node at {_shown(bad)}. Coordinates must be finite, not NaN or "
            "infinite: mesh the geometry again."
        )
    if points.shape[1] < dimension:
        raise InputError(
            f"{file.path} has {dimension}-D cells, but {points.shape[1]}-D nodes. Export it again."
        )
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > _FLAT * extent.max()).any():
        found, place, missing = [
            ("lines", "along the x axis", "Surface"),
            ("surface cells", "in a plane of constant z", "Volume"),
        ][dimension - 1]
        raise InputError(
            f"{file.path} has only {found}, and they do not lie {place}. Rotate the mesh or, if "
            f"its interior is missing, export that too (in Gmsh, add a Physical {missing})."
        )


def _alike_cells(
    file: MeshFile, blocks: list[CellBlock], values: np.ndarray
) -> tuple[CellShape, np.ndarray, np.ndarray, np.ndarray]:
    """Return one shape, the nodes' values, the cells, and each one's row in the joined blocks."""
    shapes = {block.shape for block in blocks}
    if len({block.nodes.shape[1] == block.shape.corners for block in blocks}) > 1:
        raise InputError(f"{file.path} mixes first- and second-order cells. Use one order.")
    if len(shapes) > 1 and shapes != {TRIANGLE, QUADRILATERAL}:
        raise InputError(f"{file.path} mixes tetrahedra and hexahedra. Use one of the two.")
    kinds, start = defaultdict(list), 0
    for block in blocks:
        rows = start + np.arange(len(block.nodes))
        kinds[block.shape, block.nodes.shape[1]].append((block.nodes, rows))
        start += len(rows)
    all_cells, all_sources = [], []
    for (shape, width), parts in kinds.items():
        cells, sources = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if shape.corners < width < shape.node_counts[-1]:
            values, cells = complete_serendipity(shape, values, cells)
        if len(shapes) > 1 and shape == QUADRILATERAL:
            cells, sources = split_quadrilaterals(values, cells), np.repeat(sources, 2)
        all_cells.append(cells)
        all_sources.append(sources)
    shape = TRIANGLE if len(shapes) > 1 else blocks[0].shape
    return shape, values, np.vstack(all_cells), np.concatenate(all_sources)


def _require_sound_cells(
    file: MeshFile, shape: CellShape, points: np.ndarray, cells: np.ndarray, measures: np.ndarray
) -> None:
    repeats_node = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    bad = np.flatnonzero(repeats_node | ~(np.isfinite(measures) & (measures > 0)))
    if bad.size:
        centre = points[cells[bad[0], : shape.corners]].mean(axis=0)
        raise InputError(
            f"{file.path} has degenerate cells, which are flat or fold over themselves: "
            f"{bad.size} of {len(cells)}, the first near {_shown(centre)}. Mesh that part again."
        )
    if cells.shape[1] == shape.corners:
        return
    # DOLFINx corrupts memory unless nodes and vertices, edges and faces match one to one.
    entities, _ = add_midpoint_nodes(
        cells[:, : shape.corners], shape.midpoint_entities, len(points)
    )
    pairs = np.unique(entities * len(points) + cells)
    if not len(pairs) == len(points) == len(np.unique(entities)):
        raise InputError(
            f"{file.path} has second-order cells that disagree with their neighbours about the "
            "nodes between them. Mesh it again, or merge coincident nodes."
        )


def _require_sound_facets(
    file: MeshFile, facets: Facets, points: np.ndarray, *, has_unused_nodes: bool
) -> None:
    if facets.cell_counts.max() > 2:
        centre = points[facets.corners[facets.cell_counts.argmax()]].mean(axis=0)
        raise InputError(
            f"{file.path} has overlapping cells: more than two share the facet near "
            f"{_shown(centre)}. Mesh that part again."
        )
    if file.missing_end and (has_unused_nodes or facets.suggest_missing_cells()):
        raise InputError(
            f"{file.path} seems truncated: it stops right after its cells, which leave gaps or "
            f'unused nodes. Export it again or, if it is whole, end it with "{file.missing_end}".'
        )


def _named_rows(
    file: MeshFile, dimension: int, blocks: list[CellBlock]
) -> list[tuple[str, int | None, np.ndarray]]:
    """Return each group's name, number and rows, such that a name means one thing.

    A name that several groups share is their union, and each of them goes by its number.
    """
    nameless: list[tuple[int | None, np.ndarray]] = []
    by_name: dict[str, list[tuple[int | None, np.ndarray]]] = defaultdict(list)
    for label, rows in rows_by_label(blocks).items():
        name, number = file.identify(dimension, label)
        (by_name[name] if name else nameless).append((number, rows))
    groups = []
    for name, parts in by_name.items():
        number = parts[0][0] if len(parts) == 1 else None
        groups.append((name, number, np.concatenate([rows for _, rows in parts])))
        nameless += [part for part in parts if len(parts) > 1 and part[0] is not None]
    for number, rows in nameless:
        groups.append((f"#{number}" if str(number) in by_name else str(number), number, rows))
    return groups


def _boundaries(file: MeshFile, dimension: int, facets: Facets, node_of: np.ndarray) -> list[Group]:
    blocks = [block for block in file.blocks if block.shape.dimension == dimension and block.groups]
    found = [facets.find(node_of[block.nodes[:, : block.shape.corners]]) for block in blocks]
    facet_of_row = np.concatenate([*found, np.empty(0, dtype=int)])
    boundaries = []
    for name, number, rows in _named_rows(file, dimension, blocks):
        if (facet_of_row[rows] < 0).any():
            raise InputError(
                f'{file.path}: boundary "{name}" has elements that are not facets of any cell. '
                "Export the cells beside it too, or embed it in the geometry before meshing."
            )
        boundaries.append(facets.group(name, number, facet_of_row[rows]))
    taken = {boundary.name for boundary in boundaries}
    for label, nodes in file.node_sets.items():
        name, _ = file.identify(dimension, label)
        if name not in taken:
            boundaries.append(facets.group(name, None, facets.among(node_of[nodes])))
    return boundaries


def _in_order(groups: list[Group]) -> list[Group]:
    """Drop the empty groups, and sort the rest by number, then by name."""
    filled = [group for group in groups if group.count]
    return sorted(filled, key=lambda group: (group.number is None, group.number, group.name))


def _shown(point: np.ndarray) -> str:
    return f"({', '.join(f'{coordinate:g}' for coordinate in point)})"
