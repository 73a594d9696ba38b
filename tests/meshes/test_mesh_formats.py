"""Each mesh format's scopes, keywords and encodings. Every file's right values are known."""

import base64
import itertools
import json
import logging
import lzma
import resource
import time
import zlib

from pdeland import InputError
from pdeland._notices import Notice
from pdeland._stack import import_h5py
from pdeland.cli import main
from pdeland.meshes import box_mesh, distribution, limits, read_mesh
from pdeland.meshes.formats import read_mesh_file
from pdeland.meshes.loading import mesh_reader
from pdeland.problem.config.settings import read_settings
from pdeland.problem.context import ProblemContext

import dolfinx
import lz4.block
import numpy as np
import pytest
from launch import ROOT
from scipy.io import netcdf_file

FILES = ROOT / "tests/fixtures/meshes"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def measures(path, **options):
    """The mesh's measure under "", and that of each boundary and, in brackets, each region."""
    found = read_mesh(path, **options).describe()
    parts = found["boundaries"] | {f"[{name}]": part for name, part in found["regions"].items()}
    return pytest.approx({"": found["measure"]} | {k: part["measure"] for k, part in parts.items()})


def midpoints(domain, name):
    dimension = domain.mesh.topology.dim
    points = dolfinx.mesh.compute_midpoints(domain.mesh, dimension - 1, domain.facets(name))
    return sorted(points[:, :dimension].round(9).tolist())


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("lz4.vtu", 4, {"": 2}),
        ("string-array.vtu", 4, {"": 2}),
        ("no-final-newline.inp", 2, {"": 2, "LEFT": 1}),
        ("reference-point.inp", 2, {"": 2}),
        ("huge-generate.inp", 2, {"": 2, "[ALL]": 2}),
        (
            "same-set-name.inp",
            2,
            {"": 2, "Set-1": 1, "Part-1-1.Set-1": 6, "[Set-1]": 1, "[Part-1-1.Set-1]": 2},
        ),
        ("same-group-name.msh", 2, {"": 1, "1": 1, "2": 1, "wall": 2, "[body]": 1}),
        # VTK wrote these three, with strings, bits, normals and metadata.
        ("polydata-binary.vtk", 4, {"": 2, "[3]": 2}),
        ("grid-text.vtk", 4, {"": 2, "[3]": 2}),
        ("image.vtk", 2, {"": 2}),
        # Gmsh wrote these two.
        ("gmsh.med", None, {"": 6, "side one": 3, "both": 5, "[body]": 6}),
        ("gmsh.bdf", None, {"": 6, "1": 3, "2": 2, "[1]": 6}),
    ],
)
def test_files_of_other_programs(name, cells, expected):
    assert measures(FILES / name) == expected
    assert cells in (None, read_mesh(FILES / name).describe()["cells"])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("five-fields.vtu", dict(zip("abcde", range(1, 6), strict=True))),
        ("time-list.xdmf", {"u@0": 10, "u@1": 20, "u@2": 30}),
    ],
)
def test_each_field_has_its_own_values(name, expected):
    file = read_mesh_file(FILES / name)
    fields = file.point_fields | file.cell_fields()
    assert {key: set(values) for key, values in fields.items()} == {
        key: {value} for key, value in expected.items()
    }


@pytest.mark.parametrize("name", ["polydata-binary.vtk", "grid-text.vtk"])
def test_legacy_vtk_keeps_scalars_and_vectors(name):
    file = read_mesh_file(FILES / name)
    assert np.array_equal(file.point_fields["a"], file.points[:, 0])
    assert np.array_equal(file.point_vectors["v"], file.points)
    assert file.choose_field("v", "name", vectors=True) == "v"
    with pytest.raises(InputError, match="several components"):
        file.choose_field("v", "name")


@pytest.mark.parametrize("name", ["gmsh.med", "lz4.vtu", "five-fields.vtu", "grid-text.vtk"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    content = (FILES / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 4])
    with pytest.raises(InputError, match="truncated"):
        read_mesh(tmp_path / name)


def test_a_shared_name_is_the_union_and_a_number_is_its_own_group(tmp_path):
    domain = read_mesh(FILES / "same-group-name.msh")
    assert midpoints(domain, 1) == midpoints(domain, "1") == [[0.5, 0]]
    assert midpoints(domain, "wall") == [[0.5, 0], [0.5, 1]]
    assert (domain.ds(1).subdomain_id(), domain.ds("wall").subdomain_id()) == (1, (1, 2))
    text = (FILES / "same-group-name.msh").read_text()
    swapped = text.replace('1 1 "wall"', '1 1 "2"').replace('1 2 "wall"', '1 9 "none"')
    domain = read_mesh(written(tmp_path / "a.msh", swapped))
    assert (midpoints(domain, "2"), midpoints(domain, 2)) == ([[0.5, 0]], [[0.5, 1]])


def test_gmsh_sections_may_be_repeated(tmp_path):
    text = (FILES / "same-group-name.msh").read_text()
    more = "$Nodes\n2\n2 1 0 0\n5 3 0 0\n$EndNodes\n$Elements\n1\n5 2 2 4 1 2 5 4\n$EndElements\n"
    more += '$PhysicalNames\n1\n2 4 "wing"\n$EndPhysicalNames\n'
    expected = {"": 2, "1": 1, "2": 1, "wall": 2, "[body]": 1, "[wing]": 1}
    assert measures(written(tmp_path / "a.msh", text + more)) == expected


def test_a_second_file_gives_the_boundaries(tmp_path, capsys):
    cells, facets = FILES / "cells.xdmf", FILES / "facets.xdmf"
    assert midpoints(read_mesh(cells, facets=facets, refine=1), 7) == [[0, 0.25], [0, 0.75]]
    problem = f"mesh = {{ file = '{cells}', facets = '{facets}' }}\nmodel.kind = 'source'\n"
    context = ProblemContext(
        read_settings(written(tmp_path / "p.toml", problem + "data.file = 'a.csv'"))
    )
    assert midpoints(context.domain, 7) == [[0, 0.5]] and facets in context.files.values()
    assert main(["mesh", str(cells), "--facets", str(facets), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["boundaries"]["7"]["measure"] == 1
    # Its own numbering of the nodes does not matter, but their places do.
    own = "MeshVersionFormatted 2\nDimension 2\nVertices 2\n1 1 0\n1 0 0\nEdges 1\n1 2 4\nEnd\n"
    assert midpoints(read_mesh(cells, facets=written(tmp_path / "a.mesh", own)), 4) == [[1, 0.5]]
    with pytest.raises(InputError, match="same mesh"):
        read_mesh(cells, facets=written(tmp_path / "a.mesh", own.replace("1 1 0", "1 2 0")))
    with pytest.raises(InputError, match="Swap"):
        read_mesh(facets, facets=cells)
    with pytest.raises(InputError, match="no tagged lines"):
        read_mesh(cells, facets=cells)


COMPRESSORS = {
    "": None,
    "vtkZLibDataCompressor": zlib.compress,
    "vtkLZMADataCompressor": lzma.compress,
    "vtkLZ4DataCompressor": lambda block: lz4.block.compress(block, store_size=False),
}


def vtu_in_two_pieces(storage, compressor, header, order):
    """Two unit squares side by side, with u = x, w = (x, y, z) and the tags 1 and 2."""
    appended = b""

    def array(name, kind, values, width=1):
        nonlocal appended
        data = np.array(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        sizes = [len(data)]
        if compressor:
            blocks = [COMPRESSORS[compressor](data[k : k + 32]) for k in range(0, len(data), 32)]
            sizes, data = [len(blocks), 32, len(data) % 32, *map(len, blocks)], b"".join(blocks)
        head = np.array(sizes, np.dtype(header.lower()).newbyteorder(order)).tobytes()
        start = f'<DataArray Name="{name}" type="{kind}" NumberOfComponents="{width}" format='
        if storage == "binary":
            return f'{start}"binary">\n{base64.b64encode(head + data).decode()}\n</DataArray>'
        offset = len(appended)
        appended += (
            head + data if storage == "raw" else b"".join(map(base64.b64encode, (head, data)))
        )
        return f'{start}"appended" offset="{offset}"/>'

    pieces = ""
    for left in (0, 1):
        points = np.array([(left + x, y, 0) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
        pieces += f"""<Piece NumberOfPoints="4" NumberOfCells="1">
        <PointData>{array("u", "Float64", points[:, 0])}{array("w", "Float32", points, 3)}
        </PointData><CellData>{array("tag", "Int16", [left + 1])}</CellData>
        <Points>{array("", "Float64", points, 3)}</Points>
        <Cells>{array("connectivity", "Int64", range(4))}{array("offsets", "Int32", [4])}
        {array("types", "UInt8", [9])}</Cells></Piece>"""
    ends = {"<": "LittleEndian", ">": "BigEndian"}
    text = f"""<VTKFile type="UnstructuredGrid" byte_order="{ends[order]}" header_type="{header}"
    compressor="{compressor}"><UnstructuredGrid>{pieces}</UnstructuredGrid>
    <AppendedData encoding="{storage}">_"""
    return text.encode() + appended + b"\n</AppendedData></VTKFile>"


@pytest.mark.parametrize("storage", ["binary", "raw", "base64"])
def test_vtu_pieces_in_every_encoding(tmp_path, storage):
    for encoding in itertools.product(COMPRESSORS, ["UInt32", "UInt64"], "<>"):
        (tmp_path / "a.vtu").write_bytes(vtu_in_two_pieces(storage, *encoding))
        file = read_mesh_file(tmp_path / "a.vtu")
        assert len(file.points) == 6 and np.array_equal(file.point_vectors["w"], file.points)
        assert np.array_equal(file.point_fields["u"], file.points[:, 0])
    listing = '<VTKFile type="PUnstructuredGrid"><P><Piece Source="a.vtu"/></P></VTKFile>'
    assert measures(written(tmp_path / "a.pvtu", listing)) == {"": 2, "[1]": 1, "[2]": 1}
    assert read_mesh(tmp_path / "a.pvtu").describe()["exterior"]["measure"] == pytest.approx(6)


def item(text, dimensions, more=""):
    return f'<DataItem Dimensions="{dimensions}" {more}>{text}</DataItem>'


TOPOLOGY = f'<Topology TopologyType="Triangle">{item("0 1 2 1 3 2", "2 3")}</Topology>'
GEOMETRY = f'<Geometry GeometryType="XY">{item("0 0 2 0 0 1 2 1", 8)}</Geometry>'
X, Y = item("0 2 0 2", 4), item("0 0 1 1", 4)
TABLE = item("9 0 0 9 2 0 9 0 1 9 2 1", "4 3")


def xdmf(folder, body):
    names = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return written(folder / "a.xdmf", f"<Xdmf {names}><Domain>{body}</Domain></Xdmf>")


@pytest.mark.parametrize(
    "grid",
    [
        TOPOLOGY + f'<Geometry Type="X_Y_Z">{X}{Y}{item("5 5 5 5", 4)}</Geometry>',
        TOPOLOGY + f'<Geometry GeometryType="X_Y">{X}{Y}</Geometry>',
        *(
            TOPOLOGY + f'<Geometry GeometryType="XY">{item(text, "4 2", more)}</Geometry>'
            for text, more in [
                (item("0 1 1 1 4 2", "3 2") + TABLE, 'ItemType="HyperSlab"'),
                (X + Y, 'ItemType="Function" Function="JOIN($0, $1)"'),
                ("a.bin", 'Format="Binary" Endian="Big" Seek="8" Precision="8"'),
            ]
        ),
        '<Topology Reference="/Xdmf/Domain/Topology[1]"/><xi:include href="b.xml"/>',
        GEOMETRY + f'<Topology Type="Mixed" BaseOffset="1">{item("3 4 1 2 4 3", 6)}</Topology>',
    ],
    ids=["X_Y_Z", "X_Y", "hyperslab", "join", "binary", "reference", "polygon"],
)
def test_xdmf_geometries_and_data_items(tmp_path, grid):
    np.array([7, 0, 0, 2, 0, 0, 1, 2, 1, 7], ">f8").tofile(tmp_path / "a.bin")
    written(tmp_path / "b.xml", GEOMETRY)
    left = f'<Set Name="left" SetType="Node">{item("0 2", 2)}</Set>'
    assert measures(xdmf(tmp_path, f"{TOPOLOGY}<Grid>{grid}{left}</Grid>")) == {"": 2, "left": 1}


@pytest.mark.parametrize(
    ("times", "kind", "names"),
    [
        (f'<Time TimeType="HyperSlab">{item("1 0.5 2", 3)}</Time>', "Temporal", ["u@1", "u@1.5"]),
        ("", "Temporal", ["u@0", "u@1"]),
        ("", "Spatial", ["u", "u#2"]),
    ],
)
def test_no_xdmf_field_replaces_another(tmp_path, times, kind, names):
    grids = "".join(
        f'<Grid>{TOPOLOGY}{GEOMETRY}<Attribute Name="u" Center="Cell">{item(f"{k} {k}", 2)}'
        f'</Attribute><Attribute Name="v{k}" Center="Cell" AttributeType="Vector">'
        f'{item("1 2 3 4", 4)}</Attribute><Attribute Name="e" Center="Edge"/></Grid>'
        for k in (5, 6)
    )
    file = read_mesh_file(xdmf(tmp_path, f'<Grid CollectionType="{kind}">{times}{grids}</Grid>'))
    assert {k: v[0] for k, v in file.cell_fields().items()} == dict(zip(names, (5, 6), strict=True))
    assert file.cell_vectors()["v5"].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="Center=Edge"):
        file.choose_field(names[0].replace("u", "e"), "name")


STRIP = """*Node
1, 0., 0.
2, 1.D0, 0.
3, 9., 9.
3, 3., 0.
14, 0., 1.
15, 1., 1.
16, 3., 1.
*Element, type=CPS4, elset=Small
1, 1, 2, 15, 14
*Element, type=CPS4, elset=Large
7, 2, 3, 16, 15
"""


def test_abaqus_sets_and_surfaces(tmp_path):
    text = f"""{STRIP}*Nset, nset="Top, all",
generate
10, 999999999999, 1
*Nset, nset=Near, elset=Small
*Surface, name=Free
Large,
*Surface, name=Floor
1, S1
large, S1
*Surface, name=Cut, combine=DIFFERENCE
Free, Floor
*Nset, nset=Floor
1, 14
*End"""
    expected = {"": 3, "Top, all": 3, "Near": 3, "Free": 5, "Floor": 3, "Cut": 3}
    assert measures(written(tmp_path / "a.inp", text)) == expected | {"[Small]": 1, "[Large]": 2}


def test_abaqus_scopes(tmp_path):
    (tmp_path / "sub").mkdir()
    written(tmp_path / "sub/mesh.inp", STRIP.rstrip())
    text = """*Part, name=P
*Include, input=sub\\mesh.inp
*Nset, nset=Edge
1, 14
*Surface, name=Load
Large, S2
*End Part
*Assembly, name=A
*Instance, name="P 1", part=P
*End Instance
*Instance, name=Tool, part=None
*Node
1, 8., 8.
*Element, type=MASS
1, 1
*End Instance
*Nset, nset=Other, instance=Tool
1, 2
*Nset, nset=Edge
"P 1".2, "P 1".3, Tool.1
*Nset, nset=Copy
"P 1".Edge
*Nset, nset=Own
Edge
*Surface, name=Load
"P 1".Large, S3
*End Assembly
"""
    path = written(tmp_path / "a.inp", text)
    expected = {"": 3, "Edge": 2, "P 1.Edge": 1, "Copy": 1, "Own": 2, "Load": 2, "P 1.Load": 1}
    assert measures(path) == expected | {"[Small]": 1, "[Large]": 2}
    assert len(read_mesh(path, refine=1).cells("P 1.Small")) == 4


@pytest.mark.parametrize(
    ("text", "box"),
    [
        ("*System\n5, 5, 0, 5, 6, 0\n" + STRIP, [[4, 5], [5, 8]]),
        ("*System\n0, 0, 0, 1, 0, 0\n0, -2, 0\n" + STRIP, [[0, -1], [3, 0]]),
        ("*System\n5, 5\n*System\n" + STRIP, [[0, 0], [3, 1]]),
        (
            "*Node, system=C\n1, 0, 0\n2, 2, 0\n3, 3, 90\n*Element, type=CPS3\n1, 1, 2, 3\n",
            [[0, 0], [2, 3]],
        ),
    ],
    ids=["turned", "mirrored", "reset", "cylindrical"],
)
def test_abaqus_coordinate_systems(tmp_path, text, box):
    found = read_mesh(written(tmp_path / "a.inp", text + "*End")).describe()["bounding_box"]
    np.testing.assert_allclose(found, box, atol=1e-12)


def test_an_abaqus_set_without_a_line_end_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="may be truncated"):
        assert read_mesh(written(tmp_path / "a.inp", STRIP + "*Nset, nset=A\n1, 14")).boundaries


SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
CELLS = {
    "TRI3": np.eye(3, 3, -1),
    "QUAD4": np.array(SQUARE, float),
    "TETRA4": np.eye(4, 3, -1),
    "HEX8": np.array([(x, y, z) for z in (0, 1) for x, y, _ in SQUARE], float),
}
# The corners of the faces, from 1, as the manuals of the two formats list them.
EXODUS_SIDES = {
    "TRI3": "12 23 31",
    "QUAD4": "12 23 34 41",
    "TETRA4": "124 234 143 132",
    "HEX8": "1265 2376 3487 1584 1432 5678",
}
ABAQUS_FACES = {
    "TRI3": ("CPS3", "12 23 31"),
    "QUAD4": ("CPS4", "12 23 34 41"),
    "TETRA4": ("C3D4", "123 142 243 341"),
    "HEX8": ("C3D8", "1234 5876 1562 2673 3784 4851"),
}


def write_exodus(path, kind, points, sides, *, as_hdf5=False):
    """One cell in block 10, "steel", with a side set 100 + k for each side k."""
    arrays = {f"coord{a}": axis for a, axis in zip("xyz", points.T, strict=False)} | {
        "connect1": np.arange(1, len(points) + 1, dtype="i4")[None],
        "eb_prop1": np.int32([10]),
        "eb_names": np.frombuffer(b"steel\0\0\0", "S1")[None],
        "ss_prop1": 100 + np.int32(sides),
    }
    for index, side in enumerate(sides, start=1):
        arrays |= {f"elem_ss{index}": np.int32([1]), f"side_ss{index}": np.int32([side])}
    if as_hdf5:
        with import_h5py().File(path, "w") as file:
            file.update(arrays)
            file["connect1"].attrs["elem_type"] = np.bytes_(kind)
        return path
    with netcdf_file(path, "w", version=2) as file:
        for size in {size for values in arrays.values() for size in values.shape}:
            file.createDimension(f"n{size}", size)
        for name, values in arrays.items():
            file.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])[:] = (
                values
            )
        file.variables["connect1"].elem_type = kind
    return path


@pytest.mark.parametrize("kind", CELLS)
def test_the_faces_of_exodus_and_abaqus_cells(tmp_path, kind):
    points = CELLS[kind][:, : 3 if kind in ("TETRA4", "HEX8") else 2]

    def check(path, faces, first):
        domain = read_mesh(path)
        for number, face in enumerate(faces, start=first):
            centre = points[[int(corner) - 1 for corner in face]].mean(axis=0)
            np.testing.assert_allclose(midpoints(domain, str(number)), [centre], atol=1e-8)
        return domain

    faces = EXODUS_SIDES[kind].split()
    sides = np.arange(1, len(faces) + 1)
    for as_hdf5 in (False, True):
        path = write_exodus(tmp_path / "a.exo", kind, points, sides, as_hdf5=as_hdf5)
        assert check(path, faces, 101).describe()["regions"]["steel"]["number"] == 10
    if points.shape[1] == 2:  # In space, the edges of a shell follow its two faces.
        shell = kind.replace("QUAD", "SHELL")
        check(write_exodus(tmp_path / "b.e", shell, CELLS[kind], sides + 2), faces, 103)
    text = "*Node\n" + "".join(
        f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CELLS[kind], 1)
    )
    text += f"*Element, type={ABAQUS_FACES[kind][0]}\n1"
    text += "".join(f", {k + 1}" for k in range(len(points)))
    text += "".join(f"\n*Surface, name={k}\n1, S{k}" for k in sides) + "\n"
    check(written(tmp_path / "a.inp", text), ABAQUS_FACES[kind][1].split(), 1)


def test_the_nodes_of_a_curved_exodus_hexahedron(tmp_path):
    pairs = "12 23 34 41 15 26 37 48 56 67 78 85 17 13 57 18 27 16 47"
    middles = [CELLS["HEX8"][[int(a) - 1, int(b) - 1]].mean(axis=0) for a, b in pairs.split()]
    points = np.vstack([CELLS["HEX8"], middles])
    points[:, 0] += points[:, 0] ** 2 / 4
    for count in (20, 27):
        path = write_exodus(tmp_path / "a.exo", "HEX", points[:count], [2])
        assert measures(path) == {"": 1.25, "102": 1, "[steel]": 1.25}


NASTRAN = """SOL 101
CEND
BEGIN BULK
$ Free, small and large fields, blank coordinates, and an angle after the nodes.
GRID,1
GRID    2               20.-1   0.
GRID*   3                               2.              1.D0            *A
*A      0.
INCLUDE 'More.bdf'
CTRIA3  1       5       1       2       3       45.
CTRIA3* 2               6               1               3
*       4
CBAR,3,9,1,2,0.,0.,1.
ENDDATA
"""


def test_nastran_fields_and_includes(tmp_path):
    written(tmp_path / "More.bdf", "grid\t4\t\t0.\t1.")
    assert measures(written(tmp_path / "a.nas", NASTRAN)) == {"": 2, "9": 2, "[5]": 1, "[6]": 1}


@pytest.mark.parametrize(
    ("name", "text", "feature"),
    [
        ("a.bdf", "GRID,1,7,0.,0.,0.\n", "coordinate system 7"),
        ("a.bdf", "CPENTA,1,1,1,2,3,4,5,6\n", "CPENTA"),
        ("a.inp", STRIP + "*Ngen\n1, 3\n", "NGEN"),
        ("a.inp", STRIP.replace("9., 9.", "<width>, 9."), "Parameter"),
        ("a.msh", '(0 "Grid")\n', "Fluent"),
        ("a.msh", "$NOD\n", "format 1"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.vtu", '<VTKFile type="PolyData"/>', "PolyData"),
        ("a.xmf", '<Xdmf><Grid><Topology Type="3DCoRectMesh"/></Grid></Xdmf>', "structured"),
    ],
)
def test_what_is_not_supported_is_named(tmp_path, name, text, feature):
    with pytest.raises(InputError, match=f"{feature}.*not supported"):
        read_mesh(written(tmp_path / name, text))


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_mesh_beyond_the_processs_limit_is_refused(monkeypatch, kind):
    given = {kind: (4 << 30, 4 << 30)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: given.get(k, (resource.RLIM_INFINITY,)))
    with pytest.raises(InputError, match=r"may use [0-3]\.\d GiB"):
        box_mesh([[0, 0], [1, 1]], 5000)
    with pytest.raises(InputError, match="smaller refine"):
        read_mesh(FILES / "lz4.vtu", refine=11)


@pytest.mark.parametrize(
    ("line", "limit"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_batch_job_counts(tmp_path, monkeypatch, line, limit):
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    written(tmp_path / "cgroup", f"1:cpu:/other\n{line}\n")
    (tmp_path / limit).parent.mkdir(parents=True)
    written(tmp_path / limit, "12345\n")
    assert limits.memory_in_bytes() == 12345


def test_running_out_of_memory_all_the_same_is_a_refusal(monkeypatch):
    def fail(*_):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(distribution, "create_mesh", fail)
    with pytest.raises(InputError, match="fewer cells"):
        box_mesh([0, 1], 2)


def test_only_a_slow_step_is_announced(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "pdeland")
    monkeypatch.setattr(Notice, "FIRST_SECONDS", 60)
    read_mesh(FILES / "lz4.vtu", refine=1)
    assert not caplog.messages
    monkeypatch.setattr(Notice, "FIRST_SECONDS", 0)
    refine = mesh_reader.refine_uniformly

    def slowly(mesh):
        for _ in range(500):
            if "Refining" not in caplog.text:
                time.sleep(0.01)
        return refine(mesh)

    monkeypatch.setattr(mesh_reader, "refine_uniformly", slowly)
    read_mesh(FILES / "lz4.vtu", refine=1)
    assert "Refining the mesh to 16 cells ..." in caplog.messages
