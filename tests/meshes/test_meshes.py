import csv
import itertools
import json
import time
import warnings

from pdeland import InputError
from pdeland.meshes import box_mesh, evaluate_field_file, limits, read_mesh
from pdeland.meshes.formats import read_mesh_file
from pdeland.meshes.loading import mesh_reader
from pdeland.meshes.loading.conversion import assemble
from pdeland.operators.observation.point_location import PointsOutsideError

import dolfinx
import meshio
import numpy as np
import pytest
from dolfinx import fem
from launch import ROOT, last_json, run_python
from mpi4py import MPI

PROGRAM = ROOT / "tests/programs/io_parallel.py"

# The unit square in two triangles. The bottom edge is in two groups, the diagonal is tagged,
# the right edge and one triangle are in no group, and node 9 is unused.
GMSH_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
1 5 "bottom"
1 6 "wäll"
1 9 "cut"
$EndPhysicalNames
$Entities
0 4 2 0
1 0 0 2 1 0 2 2 5 6 0
2 0 0 2 0 1 2 1 6 0
3 0 0 2 1 1 2 1 9 0
4 1 0 2 1 1 2 0 0
1 0 0 2 1 1 2 1 7 0
2 0 0 2 1 1 2 0 0
$EndEntities
$Nodes
1 5 1 9
2 1 0 5
9
1
2
3
4
7 7 7
0 0 2
1 0 2
1 1 2
0 1 2
$EndNodes
$Elements
6 6 1 6
1 1 1 1
1 1 2
1 2 1 1
2 4 1
1 3 1 1
3 1 3
1 4 1 1
4 2 3
2 1 2 1
5 1 2 3
2 2 2 1
6 1 3 4
$EndElements
"""

ABAQUS = """*Heading
*Part, name=Strip
*Node
1, 0., 0.
2, 1., 0.
3, 3., 0.
4, 0., 1.
5, 1., 1.
6, 3., 1.
*Element, type=DC2D4, elset=Small
10, 1, 2,
5, 4
*Element, type=CPE4R
20, 2, 3, 6, 5
*Elset, elset=Both
small, 20
*Nset, nset=Floor, generate
1, 3, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Strip-1, part=Strip
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
1, 50., 50., 0.
*Elset, elset=_End_S2, internal, instance=Strip-1
20,
*Surface, type=ELEMENT, name=End
_End_S2, S2
*End Assembly
"""

# VTK's node order, on the reference cell.
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
CUBE = [(x, y, z) for z in (0, 1) for x, y in SQUARE]
CUBE_EDGES = [*RING, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
CUBE_FACES = [(0, 7), (1, 6), (0, 5), (3, 6), (0, 2), (4, 6)]
SECOND_ORDER = {
    "line3": ([(0,), (1,)], [(0, 1)]),
    "triangle6": ([(0, 0), (1, 0), (0, 1)], [(0, 1), (1, 2), (2, 0)]),
    "quad8": (SQUARE, RING),
    "quad9": (SQUARE, [*RING, (0, 2)]),
    "tetra10": (np.eye(4, 3, -1), [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]),
    "hexahedron20": (CUBE, CUBE_EDGES),
    "hexahedron27": (CUBE, [*CUBE_EDGES, *CUBE_FACES, (0, 6)]),
}


def integral(form):
    return fem.assemble_scalar(fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]}))


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def grid(divisions=3):
    """A tagged 2 × 1 rectangle of triangles at z = 0.5, with its bottom edge."""
    n = divisions + 1
    points = [(2 * i / divisions, j / divisions, 0.5) for j in range(n) for i in range(n)]
    starts = [j * n + i for j in range(divisions) for i in range(divisions)]
    triangles = [cell for k in starts for cell in ([k, k + 1, k + n], [k + 1, k + n + 1, k + n])]
    lines = [[i, i + 1] for i in range(divisions)]
    tags = [np.full(divisions, 4), np.repeat([1, 2], len(starts))]
    cells = [("line", lines), ("triangle", triangles)]
    return meshio.Mesh(points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})


def curved_cell(kind):
    """One cell under a quadratic map whose Jacobian is 1 + x/2."""
    corners, pairs = np.array(SECOND_ORDER[kind][0], float), SECOND_ORDER[kind][1]
    nodes = np.vstack([corners, corners[np.array(pairs)].mean(axis=1)])
    points = np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1])))
    points[:, 0] += points[:, 0] ** 2 / 4
    if nodes.shape[1] > 1:
        points[:, 1] += nodes[:, 0] ** 2 / 5
    return meshio.Mesh(points, [(kind, [range(len(points))])])


WRITERS = {
    "text.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=False),
    "binary.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=True),
    "text.vtu": lambda path, mesh: meshio.vtu.write(path, mesh, binary=False),
    "binary.vtu": meshio.vtu.write,
    "text.xdmf": lambda path, mesh: meshio.xdmf.write(path, mesh, data_format="XML"),
    "binary.xdmf": meshio.xdmf.write,
    "text.mesh": meshio.medit.write,
}


@pytest.fixture(params=WRITERS)
def tagged_file(request, tmp_path):
    WRITERS[request.param](tmp_path / request.param, grid())
    return tmp_path / request.param


def test_every_format_gives_the_cells_and_tags(tagged_file):
    domain = read_mesh(tagged_file)
    description = json.loads(json.dumps(domain.describe()))
    assert (description["cells"], description["vertices"]) == (18, 16)
    assert description["bounding_box"] == [[0, 0], [2, 1]]
    assert description["measure"] == pytest.approx(2)
    assert (domain.boundaries, domain.regions) == (("4",), ("1", "2"))
    assert set(domain.cell_tags.values) == {1, 2}
    midpoints = dolfinx.mesh.compute_midpoints(domain.mesh, 1, domain.facets(4))
    assert np.allclose(sorted(midpoints[:, :2].tolist()), [[1 / 3, 0], [1, 0], [5 / 3, 0]])


def test_a_cut_file_is_refused_quietly_or_has_lost_nothing(tagged_file, capfd):
    content = tagged_file.read_bytes()
    capfd.readouterr()
    for length in range(0, len(content), 11):
        tagged_file.write_bytes(content[:length])
        try:
            mesh = assemble(read_mesh_file(tagged_file))
        except InputError as error:
            assert tagged_file.name in str(error)
        else:
            assert (len(mesh.cells), len(mesh.boundaries), len(mesh.regions)) == (18, 1, 2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_overlapping_interior_and_missing_groups(tmp_path, encoding):
    path = tmp_path / "square.MSH"
    path.write_bytes(GMSH_4.replace("\n", "\r\n").encode(encoding))
    domain = read_mesh(path, refine=1)
    assert (domain.boundaries, domain.regions) == (("bottom", "wäll", "cut"), ("7",))
    assert [len(domain.facets(name)) for name in ("bottom", 6, "9", "all")] == [2, 4, 2, 8]
    form = 1 * domain.ds("bottom") + 10 * domain.ds("wäll") + 100 * domain.ds("all")
    form += 1000 * domain.dx(7) + 1e4 * domain.dx() + 1e5 * domain.dS("cut")
    assert integral(form) == pytest.approx(1 + 20 + 400 + 500 + 1e4 + 1e5 * 2**0.5)
    with pytest.raises(InputError, match="inside the mesh"):
        domain.ds("cut")
    with pytest.raises(InputError, match=r'Did you mean "bottom".*bottom, wäll, cut, all'):
        domain.facets("Botom")


def test_a_boundary_called_all_replaces_the_built_in_one(tmp_path):
    domain = read_mesh(written(tmp_path / "a.msh", GMSH_4.replace('"bottom"', '"all"')))
    assert len(domain.facets("all")) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1 1 2\n0 1 2", "nan 1 2\n0 1 2", "NaN"),
        ("1 1 2\n0 1 2", "2 0 2\n0 1 2", "degenerate"),
        ("1 1 2\n0 1 2", "1 1 3\n0 1 2", "constant z"),
        ("6 1 3 4", "6 1 3 8", "node 8"),
        ("3 1 3\n", "3 2 4\n", '"cut" has elements that are not facets'),
        ("2 2 2 1\n", "2 2 6 1\n", "prism"),
        ("2 2 2 1\n", "2 2 2 99999999999\n", "truncated"),
        ("4.1 0 8", "4 0 8", "version 4.1 or 2.2"),
    ],
)
def test_a_damaged_mesh_names_the_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(written(tmp_path / "a.msh", GMSH_4.replace(old, new)))


def test_second_order_cells_must_share_the_nodes_of_a_shared_edge(tmp_path):
    midpoints = [(0.5, 0), (1, 0.5), (0.5, 0.5), (0.5, 0.5), (0.5, 1), (0, 0.5)]
    points = np.pad([*SQUARE, *midpoints], ((0, 0), (0, 1)))
    cells = [("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 7, 8, 9]])]
    meshio.Mesh(points, cells).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="disagree"):
        read_mesh(tmp_path / "a.vtu")


def test_an_abaqus_file_that_may_have_lost_a_corner_gets_a_warning(tmp_path):
    nodes = "".join(f"{n + 1}, {n % 3}, {n // 3}\n" for n in range(8))
    cells = "1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n3, 4, 5, 8, 7\n"
    text = f"*Node\n{nodes}*Element, type=CPE4\n{cells}"
    with pytest.warns(UserWarning, match="may be truncated"):
        assert read_mesh(written(tmp_path / "a.inp", text)).describe()["cells"] == 3
    with warnings.catch_warnings(action="error"):
        read_mesh(written(tmp_path / "a.inp", text + "*End\n"))


def test_abaqus_sets_surfaces_and_placement(tmp_path):
    description = read_mesh(written(tmp_path / "a.inp", ABAQUS)).describe()
    parts = description["boundaries"] | description["regions"]
    measures = {name: part["measure"] for name, part in parts.items()}
    assert measures == pytest.approx({"End": 1, "Floor": 3, "Both": 3, "Small": 1})
    assert np.allclose(description["bounding_box"], [[9, 0], [10, 3]])
    for end in ("*Element, type=CPE4R", "*Nset", "*Surface", "_End_S2, S2", "S2\n"):
        with pytest.raises(InputError, match="truncated"):
            read_mesh(written(tmp_path / "a.inp", ABAQUS[: ABAQUS.index(end)]))
    flat = ABAQUS[ABAQUS.index("*Node") : ABAQUS.index("*Element, type=CPE4R")]
    with pytest.raises(InputError, match="truncated"):
        read_mesh(written(tmp_path / "a.inp", flat))
    assert read_mesh(written(tmp_path / "a.inp", flat + "*End\n")).describe()["cells"] == 1


def test_a_dart_beside_a_triangle_is_split_along_its_inner_diagonal(tmp_path):
    points = [(0, 0, 0), (4, 0, 0), (1, 1, 0), (0, 4, 0), (0, -1, 0)]
    meshio.Mesh(points, [("quad", [[1, 2, 3, 0]]), ("triangle", [[0, 4, 1]])]).write(
        tmp_path / "a.vtu"
    )
    description = read_mesh(tmp_path / "a.vtu").describe()
    assert (description["cells"], description["measure"]) == (3, pytest.approx(6))


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_curved_cells_keep_their_geometry_when_refined(tmp_path, kind):
    curved_cell(kind).write(tmp_path / "a.vtu")
    domain = read_mesh(tmp_path / "a.vtu", refine=2)
    dimension = domain.mesh.topology.dim
    exact = {"triangle6": 1 / 2 + 1 / 12, "tetra10": 1 / 6 + 1 / 48}.get(kind, 5 / 4)
    assert domain.describe()["measure"] == pytest.approx(exact)
    assert domain.describe()["cells"] == 4**dimension
    assert integral(1 * domain.dx()) == pytest.approx(exact)
    assert np.array_equal(
        domain.facets(), dolfinx.mesh.exterior_facet_indices(domain.mesh.topology)
    )


@pytest.mark.parametrize(
    ("cell_type", "dimension", "per_division"),
    [
        ("interval", 1, 1),
        ("triangle", 2, 2),
        ("quadrilateral", 2, 1),
        ("tetrahedron", 3, 6),
        ("hexahedron", 3, 1),
    ],
)
def test_boxes_and_their_refinement_from_a_dolfinx_file(
    tmp_path, monkeypatch, cell_type, dimension, per_division
):
    corners = np.array([[1, 2, 3], [2, 4, 6]])[:, :dimension]
    box = box_mesh(corners, [2, 1, 1][:dimension], cell_type=cell_type)
    names = ("left", "right", "bottom", "top", "front", "back")[: 2 * dimension]
    assert box.boundaries == names
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(box.mesh)
        file.write_meshtags(box.facet_tags, box.mesh.geometry)
    recorded = []
    monkeypatch.setattr(mesh_reader, "record_refinement", lambda _, levels: recorded.extend(levels))
    refined = read_mesh(tmp_path / "a.xdmf", refine=2)
    multiplied = box_mesh(corners, [2, 1, 1][:dimension], cell_type=cell_type, refine=2)
    for domain in (refined, multiplied):
        description = domain.describe()
        assert description["cells"] == 2 * per_division * 4**dimension
        assert description["vertices"] == 9 * 5 ** (dimension - 1)
        assert description["measure"] == pytest.approx(np.ptp(corners, axis=0).prod())
        for number, (axis, end) in enumerate(itertools.product(range(dimension), (0, 1)), 1):
            side = dolfinx.mesh.locate_entities_boundary(
                domain.mesh, dimension - 1, lambda x, i=axis, j=end: np.isclose(x[i], corners[j, i])
            )
            assert np.array_equal(domain.facets(number), np.sort(side))
    for name, part in refined.describe()["boundaries"].items():
        assert part == pytest.approx(multiplied.describe()["boundaries"][names[int(name) - 1]])
    fine = refined.mesh.geometry.x[np.argsort(refined.mesh.geometry.input_global_indices)]
    assert np.allclose(recorded[1] @ (recorded[0] @ fine[: recorded[0].shape[1]]), fine)


@pytest.mark.parametrize(
    ("corners", "cells", "options", "cause"),
    [
        ([[0, 0], [1, 1]], [10**5, 10**5], {}, "limit is 200,000,000"),
        ([[0, 0], [1, 1]], 2, {"refine": 10**12}, "limit is 200,000,000"),
        ([[0, 0], [1, 1]], [2, 0], {}, "whole number"),
        ([[0, 0], [1, 1]], [2], {}, "per axis"),
        ([[0, 0], [1, 0]], 2, {}, "empty"),
        ([[0, 0], [1]], 2, {}, "two corners"),
        ([[0, 0], [1, 1]], 2, {"cell_type": "quad"}, "quadrilateral"),
    ],
)
def test_a_bad_box_is_refused(corners, cells, options, cause):
    with pytest.raises(InputError, match=cause):
        box_mesh(corners, cells, **options)


def test_a_refinement_that_cannot_fit_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_in_bytes", lambda: 2**30)
    start = time.perf_counter()
    for refine, cause in ((12, "GiB"), (30, "limit")):
        with pytest.raises(InputError, match=cause):
            read_mesh(written(tmp_path / "a.msh", GMSH_4), refine=refine)
    assert time.perf_counter() - start < 2


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_fields_are_exact_at_nodes_and_interpolated_between(tmp_path, suffix):
    mesh, path, generator = grid(), tmp_path / f"a{suffix}", np.random.default_rng(0)
    mesh.point_data = {"plane": mesh.points @ [2, -1, 0], "rough": generator.random(16)}
    mesh.cell_data = {"steps": [np.zeros(3), np.arange(18.0)]}
    mesh.write(path)
    nodes, anywhere = mesh.points[:, :2], generator.random((30, 2))
    assert np.array_equal(evaluate_field_file(path, nodes, name="rough"), mesh.point_data["rough"])
    assert np.allclose(evaluate_field_file(path, anywhere, name="plane"), anywhere @ [2, -1])
    midpoints = nodes[mesh.cells[1].data].mean(axis=1)
    assert np.array_equal(evaluate_field_file(path, midpoints, name="steps"), np.arange(18))
    with pytest.raises(InputError, match="plane, rough, steps"):
        evaluate_field_file(path, nodes)
    with pytest.raises(PointsOutsideError, match="does not cover"):
        evaluate_field_file(path, [[9, 9]], name="plane")


def test_fields_that_dolfinx_wrote(tmp_path):
    function = fem.Function(
        fem.functionspace(box_mesh([[0, 0], [1, 1]], 3).mesh, ("P", 1)), name="a"
    )
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(function.function_space.mesh)
        for step in (1, 2):
            function.interpolate(lambda x, step=step: step * x[0])
            file.write_function(function, step)
    with dolfinx.io.VTKFile(MPI.COMM_WORLD, tmp_path / "a.pvd", "w") as file:
        file.write_function(function)
    point = [[0.4, 0.1]]
    assert evaluate_field_file(tmp_path / "a.xdmf", point, name="a@1") == pytest.approx([0.4])
    assert evaluate_field_file(next(tmp_path.glob("*.vtu")), point) == pytest.approx([0.8])


def test_three_ranks_get_the_same_meshes_readings_and_errors_as_one(tmp_path):
    WRITERS["binary.msh"](tmp_path / "grid.msh", grid(6))
    curved_cell("tetra10").write(tmp_path / "curved.vtu")
    good = [tmp_path / "grid.msh", tmp_path / "curved.vtu", written(tmp_path / "a.msh", GMSH_4)]
    bad = [written(tmp_path / "cut.msh", GMSH_4[:300]), tmp_path / "no.vtu", tmp_path / "no.csv"]
    paths = [*bad, written(tmp_path / "a.csv", "x,u\n1,2\n2,\n3,4\n"), *good]
    serial, parallel = (
        last_json(run_python(PROGRAM, "compare", *paths, ranks=ranks, timeout=120))
        for ranks in (1, 3)
    )
    for index, ([(result, warned)], on_ranks) in enumerate(zip(serial, parallel, strict=True)):
        assert ("InputError" in result) == (index < len(bad))
        assert on_ranks == [[result, warned], [result, 0], [result, 0]]
    assert serial[len(bad)] == [[[2, 4], 1]]


@pytest.mark.parametrize("ranks", [1, 3])
def test_public_meshes_have_their_measure_and_can_be_solved_on(shared, ranks):
    folder = shared / "data/meshes"
    sources = list(
        csv.DictReader((folder / "SOURCES.tsv").read_text().splitlines(), delimiter="\t")
    )
    paths = [folder / source["name"] for source in sources]
    results = last_json(run_python(PROGRAM, "solve", *paths, ranks=ranks))
    for source, path, result in zip(sources, paths, results, strict=True):
        if "quadratic" in path.name:
            # A disc or a ball of radius 1/2. The listed measure is that of the corners alone.
            expected = pytest.approx(np.pi / (6 if "sphere" in path.name else 4), rel=3e-4)
        else:
            expected = pytest.approx(float(source["measure"]), rel=1e-9)
        assert result["measure"] == expected, path.name
        assert read_mesh(path).describe()["measure"] == expected, path.name
        assert result["error"] < 1e-7, path.name


def test_a_time_series_that_meshio_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = grid()
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(mesh.points, mesh.cells[1:])
        for step in (1, 2.5):
            writer.write_data(step, point_data={"u": np.full(16, step), "v": step * mesh.points})
    file = read_mesh_file("a.xdmf")
    assert {name: values[0] for name, values in file.point_fields.items()} == {
        "u@1": 1,
        "u@2.5": 2.5,
    }
    assert np.array_equal(file.point_vectors["v@2.5"], 2.5 * mesh.points)
