"""The result files, the report and the one-call plot."""

import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pdeland as pl
from pdeland._stack import import_h5py
from pdeland.files.csv_files import write_csv
from pdeland.report.plotting.patches import gather_patches

import numpy as np
import pytest
from command import SMALL, solve, table, write_problem
from dolfinx import fem
from problems import coefficient_problem, field, unit_mesh

MARKUP = r"<script>alert(1)</script> $\frac{ 温度"
SOURCE = """
model = { kind = "source", g = "10*u" }
data = { file = "readings.csv", noise_std = 1e-3 }
simulate = { truth = "1 + 5*x", sensors = 80, refine = 0 }
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    problem = write_problem(tmp_path_factory.mktemp("report") / "a<b>&c")
    path = problem.parent / "readings.csv"
    unit = r"<i>$\x$"
    path.write_text(path.read_text().replace("x,y,u", f"x [{unit}],y [{unit}],u [{unit}]"))
    return solve(problem, f"unknown.label='{MARKUP}'", "format=2", report=True)


def test_the_tables_agree_with_the_summary(run):
    assert run.format == 1 and not (run.folder / "checkpoint.zip").exists()
    assert run.solution.dtype.names == ("x", "y", "value")
    assert (np.lexsort([run.solution["y"], run.solution["x"]]) == np.arange(13**2)).all()
    history = table(run.folder / "history.csv")
    assert history["iteration"][-1] == run.iterations
    assert history["residual_norm"][-1] == run.residual_norm
    np.testing.assert_allclose(run.fit["measured"] - run.fit["predicted"], run.fit["residual"])
    assert np.linalg.norm(run.fit["residual"]) == pytest.approx(run.residual_norm)


def test_the_report_is_self_contained_and_escapes_the_users_text(run):
    page = (run.folder / "report.html").read_text()
    assert not re.search(r"<script|<i>|a<b>|href=|src=\"(?!data:)", page)
    assert "&lt;script&gt;" in page and run.verdict in page and run.versions["dolfinx"] in page
    titles = re.findall(r'alt="([^"]*)"', page)
    assert {"Sensitivity", "Fit", "Map of residuals", "Histogram of residuals", "History"} < {
        *titles
    }


def test_the_report_in_a_browser(run, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("there is no chromium on PATH")
    # The report allows no scripts, so a page around it takes the measurements.
    shutil.copy(run.folder / "report.html", tmp_path)
    (tmp_path / "outer.html").write_text(
        """<iframe src="report.html" width="420" onload="
        const page = this.contentDocument, root = page.documentElement;
        const drawn = [...page.images].filter(image => image.naturalWidth > 300).length;
        document.title = `${drawn} of ${page.images.length} drawn, ` +
            `${root.scrollWidth - root.clientWidth} too wide, ${page.scripts.length} scripts`;
        "></iframe>"""
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    options = [f"--{flag}" for flag in flags.split()] + [f"--user-data-dir={tmp_path / 'profile'}"]
    address = (tmp_path / "outer.html").as_uri()
    done = subprocess.run([browser, *options, address], capture_output=True, text=True, timeout=120)
    assert "<title>9 of 9 drawn, 0 too wide, 0 scripts</title>" in done.stdout


@pytest.mark.parametrize(
    ("text", "pictures"),
    [
        (SOURCE + "mesh = { box = [0, 1], cells = 20 }", 7),
        (SOURCE + "mesh = { box = [[0, 0, 0], [1, 1, 1]], cells = 4 }", 9),
        (
            SOURCE.replace('"source", g = "10*u"', '"heat"')
            + "mesh = { box = [0, 1], cells = 20 }\ntime = { end = 0.1, steps = 10 }",
            8,
        ),
    ],
    ids=["1-D", "3-D", "heat"],
)
def test_reports_of_other_problems(tmp_path, text, pictures):
    run = solve(write_problem(tmp_path, text), report=True)
    assert (run.folder / "report.html").read_text().count("<img") == pictures


def test_a_wrong_model_is_not_called_good(tmp_path):
    problem = write_problem(tmp_path, SMALL, "simulate.sensors=400")
    stalled = solve(problem, "boundary.all.dirichlet=0.8", status=3)
    assert (stalled.status, stalled.grade) == ("stalled", "bad")
    early = solve(problem, "data.noise_std=0.02")
    assert early.grade == "doubtful" and "do not look like noise" in early.err
    assert "initial value" in solve(problem, "data.noise_std=1").err


def test_a_negative_conductivity_is_pointed_out(tmp_path):
    overrides = ["model.kind=diffusion", "unknown.lower=", "simulate.truth=-1"]
    run = solve(write_problem(tmp_path, SMALL, *overrides), *overrides, "unknown.initial=-1.2")
    assert run.grade == "doubtful" and "should be above 0" in run.err


def test_an_outlier_is_pointed_out(tmp_path):
    problem = write_problem(tmp_path, SMALL, "simulate.sensors=900")
    with (tmp_path / "readings.csv").open("a") as file:
        file.write("0.0,0.25,1.012\n")
    assert "worst at x = 0, y = 0.25" in solve(problem).concerns[0]


def test_the_sensitivity_is_low_away_from_the_sensors(tmp_path):
    text = SOURCE.replace("10*u", "400*u") + "mesh = { box = [0, 1], cells = 40 }"
    run = solve(write_problem(tmp_path, text, "simulate.sensors=[0.1, 0.2, 0.3]"))
    stored = pl.read_readings(run.folder / "sensitivity.xdmf", dimension=1)
    assert stored.values[stored.points[:, 0] > 0.6].max() < 0.05 and 0.4 < run.weak_share < 0.7


def test_text_cannot_become_a_spreadsheet_formula(tmp_path):
    write_csv(tmp_path / "t.csv", {"=name": ["=1+1", "@a,b"], "u": [-1.5, 2.0]})
    assert (tmp_path / "t.csv").read_text() == "'=name,u\n'=1+1,-1.5\n\"'@a,b\",2.0\n"


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("level", [0, 0.4, 0.5, 1])
def test_patches_cover_the_cut_once_with_the_functions_values(cell, level):
    space = fem.functionspace(unit_mesh(2, cell), ("P", 2))
    patches = gather_patches(field(space, lambda x: x[0] + 2 * x[1] + 3 * x[2]), ("z", level))
    height = level if space.mesh.topology.dim == 3 else 0
    np.testing.assert_allclose(patches.values, patches.corners @ [1, 2] + 3 * height, atol=1e-7)
    edges = patches.corners[:, 1:] - patches.corners[:, :1]
    assert np.abs(np.linalg.det(edges)).sum() / 2 == pytest.approx(1)


def test_plot_draws_a_result_in_one_call(tmp_path):
    F, truth = coefficient_problem(unit_mesh(8))
    result = pl.landweber(F, F(truth), noise_level=1e-3)
    figure = pl.plot(result, tmp_path / "new/c.png", label=r"$\frac{")
    assert len(figure.axes) == 2 and (tmp_path / "new/c.png").read_bytes()[1:4] == b"PNG"
    with pytest.raises(pl.InputError, match="Only a Function"):
        pl.plot("c")


def test_xdmf_output_states_its_namespace_and_the_types_of_its_numbers(run):
    for path in run.folder.glob("*.xdmf"):
        root = ElementTree.parse(path).getroot()
        assert list(root.iter("{http://www.w3.org/2001/XInclude}include"))
        with import_h5py().File(path.with_suffix(".h5")) as file:
            for item in root.iter("DataItem"):
                stored = file[item.text.partition(":")[2]].dtype
                assert item.get("NumberType") == {"f": "Float", "i": "Int"}[stored.kind]
                assert item.get("Precision") == str(stored.itemsize)
    assert len(list(run.folder.glob("*.xdmf"))) == 4
