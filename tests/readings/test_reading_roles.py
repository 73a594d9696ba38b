"""Counters, codes for missing values, times, and tables with a column for each sensor or time."""

import datetime
from pathlib import Path

from pdeland import InputError, read_readings

import numpy as np
import openpyxl
import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures" / "readings"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_readings(tmp_path / "a.csv", **options)

    return read


def table(**columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


PLACES = {"x": [0.2, 0.5, 0.8], "y": [0.2, 0.4, 0.7]}
HEAT = [20.1, 20.7, 21.4]


def test_a_row_counter_is_not_the_readings():
    readings = read_readings(FIXTURES / "counter.csv")
    assert readings.values.tolist() == HEAT
    assert (readings.columns["value"], readings.unused) == (["Temperature"], ["Reading"])


@pytest.mark.parametrize("name", ["Measurement", "Obs", "Reading #", "Sample", "No.", "RECORD"])
def test_nor_is_any_other_counter(read, name):
    assert read(table(**{name: [7, 8, 9]}, **PLACES, head=HEAT)).values.tolist() == HEAT


@pytest.mark.parametrize(
    "columns",
    [
        {"Reading": [101, 105, 103], **PLACES, "head": HEAT},
        {**PLACES, "Observation": [1, 2, 3], "head": HEAT},
        {"Reading": [1, 2, 3], **PLACES, "N": [4, 9, 2]},
        {**PLACES, "Value": [1, 2, 3], "head": HEAT},
        {"Nummer": [1, 2, 3], "X": HEAT, "T": HEAT},
        {**PLACES, "refractive index": [1.3, 1.4, 1.5], "head": HEAT},
    ],
)
def test_two_plausible_columns_are_a_question(read, columns):
    with pytest.raises(InputError, match=r"columns\.value"):
        read(table(**columns))


def test_whole_readings_stay_readings(read):
    assert read(table(**PLACES, reading=[1, 2, 3])).values.tolist() == [1, 2, 3]
    assert read(table(**PLACES, u=[1, 2, 3], battery=HEAT)).unused == ["battery"]
    with pytest.warns(UserWarning, match="may only count"):
        read("1,0.2,20.1\n2,0.5,20.7\n3,0.8,21.4\n")


def test_the_deviation_of_a_coordinate_is_not_that_of_the_readings(read):
    readings = read(table(**PLACES, u=HEAT, x_std=[0.1] * 3))
    assert (readings.std, readings.unused) == (None, ["x_std"])
    assert read("x,t,T (K),T_std\n1,2,3,4\n").std.tolist() == [4]


def test_a_code_for_a_missing_value_is_dropped():
    with pytest.warns(UserWarning) as caught:
        readings = read_readings(FIXTURES / "missing-code.csv")
    assert 'row 3, column "u": -9999' in str(caught[0].message)
    assert (readings.values.tolist(), readings.dropped) == ([1.1, 1.4], 1)
    assert read_readings(FIXTURES / "missing-code.csv", missing=[]).values[1] == -9999


@pytest.mark.parametrize("code", [-999, -999.25, -9999.9, -32768, 9.96921e36, -3.4028235e38, 1e30])
@pytest.mark.parametrize("role", ["x", "u", "std", "t"])
def test_so_are_other_codes_in_any_column(read, code, role):
    columns = {**PLACES, "u": HEAT, "std": [0.1, 0.1, 0.2], "t": [1, 2, 3]}
    columns[role] = [columns[role][0], code, columns[role][2]]
    with pytest.warns(UserWarning, match="row 3"):
        assert read(table(**columns)).values.tolist() == [20.1, 21.4]


@pytest.mark.parametrize("code", [9999, 999.9, -99, -127, 65535])
def test_a_doubtful_code_is_kept_until_it_is_stated(read, code):
    text = table(**PLACES, u=[20.1, code, 21.4])
    with pytest.warns(UserWarning, match="row 3.*is kept"):
        assert read(text).values[1] == code
    with pytest.warns(UserWarning, match="dropped 1 of 3"):
        assert read(text, missing=code).values.tolist() == [20.1, 21.4]


def test_readings_that_resemble_codes_pass_and_words_can_be_codes(read):
    for values in ([1013, 999, 1012], [-2000, -999, 500], [1e31, 3e31, 2e30], [1, -1, 1.1]):
        assert read(table(**PLACES, u=values)).values.tolist() == values
    with pytest.warns(UserWarning, match="dropped 2 of 3"):
        readings = read(table(x=[0, 1, 2], u=[5, "ERR", 0]), missing=["err", 0])
    assert (readings.points.tolist(), readings.values.tolist()) == ([[0]], [5])


def test_a_comsol_export_at_one_time():
    readings = read_readings(FIXTURES / "comsol-time.txt", dimension=2)
    assert (readings.values[0], readings.value_name) == (1.299938534, "T")
    assert readings.times.tolist() == [0.5] * 8
    assert readings.units == {"x": "mm", "y": "mm", "value": "K"}


@pytest.mark.parametrize("gap", [" ", "     ", ",", "\t"])
def test_a_comsol_export_of_several_times_and_variables(read, gap):
    headings = [f"{name} @ t={t}" for t in (0, "1E-1") for name in ("T (K)", "ht.q (W/(m^2*K))")]
    rows = [["% x", "y", *headings], "123456", "789012"]
    text = "% Model: a.mph\n% Nodes: 2\n" + "".join(gap.join(row) + "\n" for row in rows)
    with pytest.raises(InputError, match=r"T \(K\).*ht\.q.*columns\.value"):
        read(text)
    readings = read(text, columns={"value": "T"})
    assert readings.values.tolist() == [3, 9, 5, 1]
    assert readings.times.tolist() == [0, 0, 0.1, 0.1]
    assert readings.points[:, 0].tolist() == [1, 7, 1, 7]
    assert read(text, columns={"value": "T (K) @ t=1E-1"}).values.tolist() == [5, 1]


@pytest.mark.parametrize("gap", ["  ", ","])
def test_a_comsol_sweep_gives_experiments(read, gap):
    headings = ["% x", "c (1) @ t=2 min, k=1", "c (1) @ t=2 min, k=3"]
    readings = read(gap.join(headings) + "\n" + gap.join("567") + "\n", time_unit="s")
    assert (readings.values.tolist(), readings.times.tolist()) == ([6, 7], [120, 120])
    assert readings.experiments.tolist() == ["k=1", "k=3"]
    with pytest.raises(InputError, match=r"Sectionwise.*not supported"):
        read("% Model: a\n% Coordinates\n0 1\n1 1\n% Data (T (K))\n1\n2\n")


def test_stamps_count_from_the_first_or_from_a_stated_start():
    readings = read_readings(FIXTURES / "stamps.csv")
    assert readings.times.tolist() == [*range(0, 600, 60)] * 2
    assert (readings.start, readings.units) == ("2024-05-01 12:01:00", {"t": "s"})
    for start in ("2024-05-01 12:00", "12:00:00", datetime.datetime(2024, 5, 1, 12)):
        readings = read_readings(FIXTURES / "stamps.csv", start=start, time_unit="min")
        assert readings.times.tolist() == [*range(1, 11)] * 2


def series(**times):
    return table(x=[1, 1], **times, u=[0.5, 0.7])


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-05-01T23:59:30Z", "2024-05-02T00:00:00.25Z", 30.25),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", 60),
        ("2024-10-27 02:59:00 CEST", "2024-10-27 02:00:00 CET", 60),
        ("01.05.2024 12:00:00,5", "02.05.2024 12:00:01", 86400.5),
        ("12/05/2024 12:00", "13/05/2024 12:00", 86400),
        ("5/12/2024 11:59:00 PM", "5/13/2024 12:01:00 AM", 120),
        ("01/05/2024 12:00", "01/05/2024 12:30", 1800),
        ("2024/5/1 9:00", "2024/5/2 9:00", 86400),
        ("30-Apr-24 10:00:00", "01-May-24 10:00:00", 86400),
        ("Wed, 01 May 2024 12:00:00 GMT", "Wed, 01 May 2024 14:00:10 +0200", 10),
        ("May 1, 2024", "May 3, 2024", 172800),
        ("20240501T120000", "20240501T120100", 60),
        ("12:00:00", "12:01:30", 90),
        (1714564800000, 1714564801500, 1.5),
    ],
)
def test_dates_and_times_as_they_are_written(read, first, second, seconds):
    assert read(series(Timestamp=[first, second])).times.tolist() == [0, seconds]


@pytest.mark.parametrize(
    ("times", "cause", "remedy", "seconds"),
    [
        (["01/05/2024", "02/05/2024"], "several orders", {"time_format": "%d/%m/%Y"}, 86400),
        (["12:00", "12:30"], "minutes and seconds", {"time_format": "%H:%M"}, 1800),
        (["2024-05-01 12:00Z", "2024-05-01 14:01"], "zone", {"time_zone": "Europe/Oslo"}, 60),
    ],
)
def test_unclear_times_are_a_question(read, times, cause, remedy, seconds):
    with pytest.raises(InputError, match=cause):
        read(series(time=times))
    assert read(series(time=times), **remedy).times.tolist() == [0, seconds]


def test_clocks_that_change_or_pass_midnight(read):
    spring = series(time=["2024-03-31 01:59", "2024-03-31 03:00"])
    assert read(spring, time_zone="Europe/Oslo").times[1] == 60
    with pytest.raises(InputError, match=r"row 3.*clocks were changed"):
        read(series(time=["2024-10-27 01:59", "2024-10-27 02:30"]), time_zone="Europe/Oslo")
    night = ["23:59:00", "00:01:00"]
    with pytest.raises(InputError, match=r"row 3.*midnight"):
        read(series(time=night))
    assert read(series(Date=["2024-05-01", "2024-05-02"], Time=night)).times[1] == 120
    with pytest.warns(UserWarning, match='repeat where column "Date" differs'):
        read(series(Date=["2024-05-01", "2024-05-02"], Time=[0.5, 0.5]))
    assert read(series(elapsed=["0:01:00", "25:00:00"])).times.tolist() == [60, 90000]


def test_dates_that_are_numbers(read):
    days = [45413.5, 45414.75]
    assert read(series(Date=days)).times.tolist() == [0, 108000]
    assert read(series(Date=[45413, 45415], Time=["12:00:00"] * 2)).times[1] == 172800
    with pytest.warns(UserWarning, match="may hold dates from 2024-05-01"):
        assert read(series(t=days)).times.tolist() == days
    assert read(series(t=days), start="2024-05-01", time_unit="h").times.tolist() == [12, 42]


def test_a_date_and_its_time_between_spaces(read):
    text = series(t=["2024-05-01 12:00:00", "2024-05-01 12:00:30"]).replace("\t", " ")
    assert read(text).times.tolist() == [0, 30]


def test_dates_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "Date", "Time", "u"])
    for day in (1, 2):
        book.active.append([1, datetime.date(2024, 5, day), datetime.time(12, day), 0.5])
    book.save(tmp_path / "a.xlsx")
    assert read_readings(tmp_path / "a.xlsx").times.tolist() == [0, 86460]


def test_dates_that_only_label_readings_cost_none_of_them(read):
    assert read(table(**PLACES, date=["2024-05-01", "", "2024-05-02"], u=HEAT)).dropped == 0
    unclear = series(date=["01/05/2024", "02/05/2024"])
    assert read(unclear, timed=False).unused == ["date"]


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [
        ("t (min)", 60),
        ("Time [h]", 3600),
        ("time_ms", 1e-3),
        ("time_days", 86400),
        ("Time, hrs", 3600),
        ("minutes", 60),
        ("t/d", 86400),
        ("Elapsed time in minutes", 60),
    ],
)
def test_another_unit_of_time_does_not_pass_for_seconds(read, heading, seconds):
    text = series(**{heading: [1, 2]})
    with pytest.warns(UserWarning, match="not converted.*time_unit"):
        assert read(text).times.tolist() == [1, 2]
    assert read(text, time_unit="s").times.tolist() == [seconds, 2 * seconds]


def test_a_loggers_table_with_the_places_of_its_sensors():
    readings = read_readings(FIXTURES / "logger.csv", positions=FIXTURES / "logger-positions.csv")
    written = np.loadtxt(FIXTURES / "logger.csv", delimiter=",", skiprows=1)
    assert readings.values.tolist() == written[:, 1:].ravel().tolist()
    assert readings.times.tolist() == np.repeat(written[:, 0], 4).tolist()
    assert readings.points.tolist() == [[0.2, 0.3], [0.5, 0.5], [0.8, 0.2], [0.4, 0.9]] * 10
    assert readings.columns["value"] == ["S1", "S10", "S11", "S12"]
    with pytest.raises(InputError, match="set positions"):
        read_readings(FIXTURES / "logger.csv")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("t,b,a\n0,2,1\n60,4,3\n", "AB"),
        ("time,101,102\n0,1,2\n60,3,4\n", (101, 102)),
        ("time,101,102\n12:00:00,1,2\n12:01:00,3,4\n", (101, 102)),
        ("No;Date;Time;A temp (°C);B temp (°C)\n1;1.5.24;9:00;1;2\n2;1.5.24;9:01;3;4\n", "AB"),
        ("t,sensor,head\n0,A,1\n0,B,2\n60,A,3\n60,B,4\n", "AB"),
        (
            '"TOA5","Hut"\n"TIMESTAMP","RECORD","A","B"\n"TS","RN","Deg C","Deg C"\n'
            '"","","Avg","Avg"\n"2024-05-01 12:00:00",0,1,2\n"2024-05-01 12:01:00",1,3,4\n',
            "AB",
        ),
        ("t,T,U\n0,1,2\n60,3,4\n", "TU"),
    ],
)
def test_other_loggers_tables(read, tmp_path, text, names):
    (tmp_path / "places.csv").write_text(table(x=[5, 6], name=names, std=[0.1, 0.2]))
    readings = read(text, positions=tmp_path / "places.csv")
    found = np.column_stack([readings.values, readings.times, readings.points, readings.std])
    expected = [[1, 0, 5, 0.1], [2, 0, 6, 0.2], [3, 60, 5, 0.1], [4, 60, 6, 0.2]]
    assert sorted(found.tolist()) == expected


def test_a_logger_names_what_does_not_match(read, tmp_path):
    (tmp_path / "places.csv").write_text("sensor,x\nA,5\nB,6\nC,7\n")
    with pytest.warns(UserWarning) as caught:
        readings = read("t,A,B,D\n0,1,,7\n1,-9999,2,7\n", positions=tmp_path / "places.csv")
    said = " ".join(str(warning.message) for warning in caught)
    assert "left out D" in said and "no readings of C" in said and "dropped 2 of 4" in said
    assert (readings.values.tolist(), readings.unused) == ([1, 2], ["D"])
