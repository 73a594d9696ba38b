import contextlib
import re
import warnings

from pdeland import InputError
from pdeland.files.text import read_text
from pdeland.readings import read_readings
from pdeland.readings.tables import read_table

import h5py
import meshio
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import example, given, settings
from hypothesis import strategies as st

TRUTH = np.array([[0.5, 0.25, -1.125], [1.5, 0.75, 1234.5], [2, 1, 3]])
BODY = "0.5,0.25,-1.125\n1.5,0.75,1234.5\n2,1,3\n"
CLEAN = "x,y,u\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("readings") / "a.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_readings(path, **{"dimension": 2} | options)

    return read


def assert_true(readings):
    assert np.column_stack([readings.points, readings.values]).tolist() == TRUTH.tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAVED = {
    "clean": CLEAN,
    "no header": BODY,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Опыт 1\n" + CLEAN.replace(",u", ",Значение")).encode("cp1251"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("-1,125", "−1,1250"),
    "spaced thousands": EUROPEAN.replace("1234", "1\xa0234"),
    "quoted commas": '"x","y","u"\n"0,5","0,25","-1,125"\n"1,5","0,75","1234,5"\n2,1,3',
    "spaces and commas": EUROPEAN.replace(";", "  "),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Tank test, run 3\nSensors,3\nGain,1,2\n\n" + CLEAN + ",,\n \n",
    "title, no header": "Tank test\n" + BODY,
    "units row": "Place,,Reading\nX,Y,U\nmm,mm,V\n" + BODY,
    "no units": "x,y,u\n-,-,-\n" + BODY,
    "long names": "Position X [m],y_m,Temperature (°C)\n" + BODY,
    "temperature": "x,y,T\n" + BODY,
    "savetxt": "# by hand\n# x [m] y [m] u\n" + BODY.replace(",", " ") + "# end\n",
    "extras": ',Head,note,Y,id,X\n0,-1.125,"a,\nb",.25,7,.5\n1,1234.5,,.75,8,1.5\n2,3,c,1,9,2\n',
    "labels": "sensor,x,y,u\n" + "".join(f"#{n},{row}\n" for n, row in enumerate(BODY.split())),
    "settings and ticks": "Origin,0,0\nok,x,y,u\n" + "".join(f"x,{row}\n" for row in BODY.split()),
    "totals": "id,x,y,u\n"
    + "".join(f"s{n},{row}\n" for n, row in enumerate(BODY.split()))
    + "\nMean,1.3,0.7,412\nMax,2,1,1234.5\n",
    "total under x": CLEAN + "Total:,,1236.375\n",
    "records called mean": "kind,x,y,u\n" + "".join(f"mean,{row}\n" for row in BODY.split()),
    "wide brackets": "x\uff08m\uff09,\uff59【m】,u\n" + BODY,
    "constant z": "x,y,u,z\n" + BODY.replace("\n", ",7\n"),
    "spaced dates": "date,x,y,u\n" + "".join(f"14 Mar 2024 10:00,{r}\n" for r in BODY.split()),
    "spaced dates, no header": "".join(f"{r},Mar 14 2024 10:00\n" for r in BODY.split()),
    "spaced labels": "x,y,site,u\n" + re.sub(r",(?=[^,\n]*$)", ",Well 3 12 B,", BODY, flags=re.M),
    "spaces, commas and labels": "x y site u\n0,5 0,25 A -1,125\n1,5 0,75 B 1234,5\n2 1 C 3\n",
    "joined files": CLEAN.replace("2,1,3", "x,y,u\n2,1,3"),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, kind):
    assert_true(read(SAVED[kind]))


@pytest.mark.parametrize(
    ("content", "cause", "remedy"),
    [
        (
            "x,y,head,flow\n1,2,3,4\n",
            '"head".*"flow".*columns.value',
            {"columns": {"value": "HEAD"}},
        ),
        ("x;y;u\n1;2;3,000\n", "row 2.*ambiguous.*decimal", {"decimal": ","}),
        ("x;y;u\n1,0;2;3\n1;2;3.000\n", "row 3.*ambiguous.*decimal", {"decimal": ","}),
        ("x,y,z,u\n1,2,0,3\n2,2,1,3\n", "varies.*columns.z", {"columns": {"z": ""}}),
        ("x,y,z\n1,2,3\n", "columns.value", {"columns": {"value": "z"}}),
        ("x,y,T,u\n1,2,9,3\n", "time or a temperature", {"columns": {"t": "T"}}),
        ("1,2,9,3\n", "no header", {"columns": {"x": 1, "y": 2, "value": 4}}),
        ("east,north,u\n1,2,3\n", "columns.x", {"columns": {"x": "east", "y": 2}}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, cause, remedy):
    with pytest.raises(InputError, match=cause):
        read(content)
    readings = read(content, **remedy)
    assert (readings.points[0].tolist(), readings.values[0]) == ([1, 2], 3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("1234.5", "inf"), 'row 3, column "u".*infinite'),
        (CLEAN.replace("0.5,", "ca. 0.5,"), 'row 2, column "x".*not a number'),
        (BODY.replace("0.5,", "ca. 0.5,"), "row 1, column 1.*not a number"),
        (CLEAN.replace("0.5,", "#DIV/0!,"), "row 2.*not a number"),
        (CLEAN.replace("1234.5", "1_234"), "row 3.*not a number"),
        (CLEAN.replace("1234.5", "10²"), "row 3.*not a number"),
        (CLEAN.replace("1234.5", "1,234.5"), "row 3 has more cells"),
        (CLEAN.replace(".", ","), "row 2 has more cells"),
        ('x,y,u,note\n1,2,3,"a\n4,5,6,b\n', "row 2.*quotation"),
        ("x;y;u\n1;5;6;7\n", "row 2 has more cells"),
        ("x y u id\n1 2 3 1\n1 2 2\n", "row 3 has 3 cells"),
        ("x (m),y (mm),u\n" + BODY, "mixes units"),
        ("x,y,u [V],std [mV]\n1,2,3,4\n", "mixes units"),
        ("x,y,u,std\n1,2,3,0\n", "row 2.*positive"),
        ("x,y,u\n1,2,\n", "no complete reading"),
        ("x,y,u\n", "no rows"),
        ("", "empty"),
    ],
)
def test_a_bad_file_names_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_missing_values_are_dropped_and_every_role_is_kept(read):
    content = "Experiment,time (s),x/mm,y/mm,p [Pa],sigma\nA,0,1,2,n/a,1\n\nA,1,3,4,5,.1\n"
    with pytest.warns(UserWarning, match=r"dropped 2 of 4.*rows 2, 5") as caught:
        readings = read(content + "B,2,,4,5,1\n2.0,3,6,7,8,.2\n")
    assert (len(caught), readings.dropped, readings.value_name) == (1, 2, "p")
    assert readings.rows.tolist() == [4, 6]
    assert (readings.times.tolist(), readings.std.tolist()) == ([1, 3], [0.1, 0.2])
    assert readings.experiments.tolist() == ["A", "2"]
    assert readings.units == {"x": "mm", "y": "mm", "t": "s", "value": "Pa"}


def test_text_and_tables_are_usable_alone(tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes("Ток (А);имя\r\n1,5;б\r\n".encode("cp1251"))
    assert read_text(path, "cp1251") == "Ток (А);имя\n1,5;б\n"
    table = read_table(path, encoding="cp1251")
    assert (table.numbers("ток").tolist(), table.labels(2).tolist()) == ([1.5], ["б"])
    for encoding in ("utf-8", "no such codec"):
        with pytest.raises(InputError, match="encoding"):
            read_text(path, encoding)


def test_workbooks(tmp_path):
    path, rows = tmp_path / "a.xlsx", [["Run 3"], [], [None, "X", "Y", "u"]]
    rows += [[None, *row] for row in TRUTH.tolist()]
    rows[3][1] = "0,5"
    readings = read_readings(workbook(path, Notes=[["Gain", 2]], Data=rows))
    assert_true(readings)
    assert readings.rows.tolist() == [4, 5, 6]
    with pytest.raises(InputError, match="sheet to one of: A, B"):
        read_readings(workbook(path, A=[["x", "u"], [1, 2]], B=rows))
    assert_true(read_readings(path, sheet="b"))
    with pytest.raises(InputError, match=r"row 7.*formula"):
        read_readings(workbook(path, A=[*rows, [None, 1, 2, "=1+1"]]))


def test_array_files(tmp_path):
    named = dict(zip("xyu", TRUTH.T, strict=True))
    np.save(tmp_path / "matrix.npy", TRUTH)
    np.save(tmp_path / "records.npy", np.rec.fromarrays(TRUTH.T[::-1], names="u,y,x"))
    np.savez(tmp_path / "vectors.npz", gain=2, **named)
    np.savez(tmp_path / "points.npz", values=TRUTH[:, 2], points=TRUTH[:, :2])
    scipy.io.savemat(tmp_path / "vectors.mat", named | {"note": "tank"})
    scipy.io.savemat(tmp_path / "struct.mat", {"run": named})
    with h5py.File(tmp_path / "hdf5.mat", "w", userblock_size=512) as file:
        file["data"] = TRUTH.T
    for path in list(tmp_path.iterdir()):
        assert_true(read_readings(path, dimension=2))
        path.write_bytes(path.read_bytes()[:150])
        with pytest.raises(InputError, match=path.name):
            read_readings(path, dimension=2)
    spare = [(f"channel_{i}", float) for i in range(600)]
    records = np.zeros(len(TRUTH), [(name, float) for name in named] + spare)
    records["x"], records["y"], records["u"] = TRUTH.T
    np.save(tmp_path / "wide.npy", records)
    assert_true(read_readings(tmp_path / "wide.npy"))
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="pickled"):
        read_readings(tmp_path / "objects.npy")


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_fields_on_a_mesh(tmp_path, suffix):
    path, points = tmp_path / f"a{suffix}", np.vstack([TRUTH * [1, 1, 0], [9, 9, 9]])
    data = {"point_data": {"u": [*TRUTH[:, 2], 0]}, "cell_data": {"c": [[7.0]]}}
    meshio.Mesh(points, [("triangle", [[0, 1, 2]])], **data).write(path)
    assert_true(read_readings(path, dimension=2, columns={"value": "u"}))
    on_cells = read_readings(path, dimension=2, columns={"value": "c"})
    assert np.allclose([*on_cells.points[0], *on_cells.values], [4 / 3, 2 / 3, 7])
    with pytest.raises(InputError, match=r"columns\.value to one of: u, c"):
        read_readings(path)


NUMBERS = st.floats(-1e9, 1e9) | st.integers(-5000, 5000).map(lambda n: n / 8)


@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=5),
    order=st.permutations(range(3)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    title=st.sampled_from(["", "Run 7\n\n", "# tank, 2 m\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@example(
    rows=[(0, 0, 1), (0, 1, 2), (1, 0, -9999999)],
    order=range(3),
    marks=",.",
    title="",
    line_end="\n",
    encoding="utf-8",
)
@settings(max_examples=150)
def test_any_dialect_gives_the_numbers_written(read, rows, order, marks, title, line_end, encoding):
    table = [["X", "y", "höhe"], *([repr(n).replace(".", marks[1]) for n in row] for row in rows)]
    text = title + "\n".join(marks[0].join(row[index] for index in order) for row in table)
    content = text.replace("\n", line_end).encode(encoding)
    # Any number may be drawn, also one that instruments write for a missing value.
    try:
        readings = read(content, missing=[])
    except InputError as error:
        assert marks[1] == "," and "ambiguous" in str(error)
        readings = read(content, decimal=",", missing=[])
    assert np.array_equal(np.column_stack([readings.points, readings.values]), rows)


PIECES = [*'xyu0123,;.\t\n\n "#-e(\0', "x,y,u\n", "1,2,3\n", "nan", "sep=", "mm"]


@given(st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
@settings(max_examples=300)
def test_any_content_gives_finite_readings_or_an_input_error(read, content):
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        readings = read(content)
        assert np.isfinite(readings.values).all() and np.isfinite(readings.points).all()
        assert readings.points.shape == (len(readings.rows), 2)
