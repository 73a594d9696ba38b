import pdeland as pl
from pdeland.readings.surveys import read_survey

import numpy as np
import pytest

PLACES = "4# Number of electrodes\n# x z\n0 5\n2 5.5\n4 6\n6 6\n"
ROWS = "2# Number of data\n#a b m n R err\n1 4 2 3 1.5 0.02\n1 0 3 4 -0.25 0.03\n"
PLAIN = PLACES + ROWS
TABLE = "a,b,m,n,R,err\n1,4,2,3,1.5,0.02\n1,0,3,4,-0.25,0.03\n"
ELECTRODES = [[0, 5], [2, 5.5], [4, 6], [6, 6]]


@pytest.fixture
def read(tmp_path):
    def read(text, name="survey.dat", **options):
        (tmp_path / name).write_text(text, encoding="utf-8", newline="")
        return read_survey(tmp_path / name, **options)

    return read


def assert_is_the_example(survey):
    assert survey.electrodes.tolist() == ELECTRODES
    assert survey.abmn.tolist() == [[1, 4, 2, 3], [1, 0, 3, 4]]
    assert survey.resistance == pytest.approx([1.5, -0.25])
    assert survey.error == pytest.approx([0.02, 0.03])


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "\ufeff# A title with x and a in it\n\n" + PLAIN.replace("\n", " \r\n\r\n") + "0\r\n",
        PLAIN.replace(".", ",").replace(" ", "\t"),
        PLAIN.replace("# x z", "# x[m] z [m]\n# levelled in May").replace("4#", "4 "),
        PLAIN.replace("# x z", "#x y"),
        PLAIN.replace("# x z\n", "").replace("1.5 0.02", "1.5 0.02 # repeated\n# 1 2 3 4 9 9"),
        "4\n# x y z\n0 5 0\n2 5.5 0\n4 6 0\n6 6 0\n" + ROWS,
        "4\n# x y z\n0 7 5\n2 7 5.5\n4 7 6\n6 7 6\n" + ROWS,
        "4\n# z x\n5 0\n5.5 2\n6 4\n6 6\n" + ROWS,
        PLACES + "2\n# C1 C2 P1 P2 U/mV I/A Err/%\n1 4 2 3 150 .1 2\n1 0 3 4 -50 .2 3\n",
        PLACES + "2\n#a b m n R/Ohm err/mOhm k\n1 4 2 3 1.5 30 inf\n1 0 3 4 -.25 7.5 1\n",
        PLACES + "2\n#a b m n k rhoa err\n1 4 2 3 10 15 2\n1 -1 3 4 -4 1 3\n",
        PLACES + "2\n# a b m n err i ip k r rhoa u valid\n"
        "1 4 2 3 2e-2 0 0 0 1.5 0 0 1\n1 0 3 4 3e-2 0 0 0 -.25 0 0 1\n0\n",
    ],
)
def test_the_unified_format_is_read_however_it_is_written(read, text):
    assert_is_the_example(read(text))


def test_a_table_takes_its_electrodes_in_several_ways(read, tmp_path):
    (tmp_path / "e.csv").write_text("no;x (cm);elevation\n2;200;5,5\n1;0;5\n3;400;6\n4;600;6\n")
    assert_is_the_example(read(TABLE, "s.csv", electrodes=tmp_path / "e.csv"))
    assert_is_the_example(read(TABLE, "s.csv", electrodes=ELECTRODES))
    assert read(TABLE, "s.csv", spacing=2).electrodes.tolist() == [[x, 0] for x in (0, 2, 4, 6)]
    positions = "A(x),A(z),B(x),B(z),xm,zm,N_x,N_z,R (ohm),err\n0,5,6,6,2,5.5,4,6,1.5,.02\n"
    assert_is_the_example(read(positions + "0,5,,,4,6,6,6,-.25,.03\n", "s.csv"))
    with pytest.raises(pl.InputError, match="where its electrodes are"):
        read(TABLE, "s.csv")


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ("x y z\n10 20 1\n13 24 2\n16 28 2\n19 32 1", [[0, 1], [5, 2], [10, 2], [15, 1]]),
        ("x y\n0 0\n1 0\n0 1\n1 1", [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]),
        ("x y z\n0 -1 0\n0 -2 0\n3 -1 0\n3 -2 0", [[0, -1], [0, -2], [3, -1], [3, -2]]),
        ("x y z\n0 0 0\n0 1 0\n0 2 0\n0 3 0", [[0, 0], [1, 0], [2, 0], [3, 0]]),
        ("x d\n0 1\n0 2\n3 1\n3 2", [[0, -1], [0, -2], [3, -1], [3, -2]]),
    ],
)
def test_profiles_grids_and_boreholes_are_told_apart(read, places, expected):
    assert read(f"4\n#{places}\n{ROWS}").electrodes == pytest.approx(np.array(expected))


def test_placeholders_are_not_taken_for_values(read):
    survey = read(PLACES + "2\n#a b m n k rhoa err\n1 4 2 3 1 15 -1\n1 2 3 4 1 -inf .03\n")
    assert survey.apparent_resistivity == pytest.approx([15, np.nan], nan_ok=True)
    assert survey.error.tolist() == [0, 0.03]


def listed(axes, points):
    rows = "".join(" ".join(map(str, point)) + "\n" for point in points)
    return f"{len(points)}\n# {axes}\n{rows}2\n# a b m n r\n1 2 3 4 -1\n1 7 3 5 1\n"


def test_a_small_ring_surrounds_a_body_and_a_large_one_is_on_the_ground(read):
    turn = np.exp(-2j * np.pi * np.arange(12) / 12)
    ring = np.column_stack([0.3 * turn.real, 0.2 * turn.imag])
    trunk = read(listed("x y", ring))
    assert trunk.is_body and trunk.electrodes == pytest.approx(ring) and "ring" in trunk.notes[0]
    assert read(listed("x y", 50 * ring), dimension=2).is_body
    for ground in read(listed("x y", 50 * ring)), read(listed("x y", ring), dimension=3):
        assert not ground.is_body and ground.electrodes.shape == (12, 3)


def test_a_line_that_wobbles_is_a_profile_and_one_that_bends_is_not(read):
    along = np.arange(8.0)
    wobbling = read(listed("x y z", np.column_stack([along, 0.1 * (along % 2), 5 + 0 * along])))
    assert wobbling.electrodes[:, 0] == pytest.approx(along, rel=0.01)
    bent = read(listed("x y z", np.column_stack([along, 0.5 * abs(along - 3), 5 + 0 * along])))
    assert bent.electrodes.shape == (8, 3) and "bends" in bent.notes[0]


def test_topography_lifts_level_electrodes_and_invalid_readings_are_missing(read):
    text = "4\n#x z\n0 0\n2 0\n4 0\n6 0\n2\n#a b m n rhoa valid\n1 4 2 3 9 1\n1 2 3 4 8 0\n"
    survey = read(text + "3# topo\n# x h\n0 5\n4 6\n9 6\n")
    assert survey.electrodes.tolist() == ELECTRODES
    assert survey.apparent_resistivity == pytest.approx([9, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("2# N", "3# N"), "promises 3 readings and has 2"),
        (PLAIN.replace("2# N", "1# N"), "line 10: there are more readings"),
        (PLAIN.replace("4# N", "3# N"), "line 6: there are more electrodes"),
        (PLAIN.replace("1 4 2 3", "1 5 2 3"), "row 9.*from 1 to 4"),
        (PLAIN.replace("1 4 2 3", "0 3 1 2").replace("3 4 -", "2 3 -"), "from 0"),
        (PLAIN.replace("1.5", "1.5x"), "row 9.*not a number"),
        (PLAIN.replace(" 0.03", ""), "line 10, has 5 entries"),
        (PLAIN.replace(" R ", " R/furlong "), "furlong"),
        (PLACES, "ends before its readings"),
    ],
)
def test_a_damaged_file_is_refused_with_its_place(read, text, message):
    with pytest.raises(pl.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "shape", "count"),
    [
        ("gallery.dat", (21, 2), 116),
        ("gallery3d.dat", (126, 3), 753),
        ("lake.ohm", (48, 2), 658),
        ("slagdump.ohm", (38, 2), 222),
    ],
)
def test_the_public_surveys_are_read(shared, name, shape, count):
    survey = read_survey(shared / "data" / "resistivity" / name)
    assert (survey.electrodes.shape, len(survey.abmn), survey.notes) == (shape, count, ())
