"""Bad input: status 2 and one message that names the cause."""

import re
import shutil

from pdeland.errors import InputError
from pdeland.problem.config.contents import Experiment
from pdeland.problem.config.settings import read_settings
from pdeland.problem.kinds import kind_names, load_kind

import pytest
from command import SMALL, refusal, sets, without_notes, write_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT, run_python


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    whole = (ROOT / "meshes/bracket.msh").read_bytes()
    (folder / "cut.msh").write_bytes(whole[: len(whole) // 2])
    (folder / "infinite.csv").write_text("x,y,u\n0.5,0.5,1\n0.2,0.2,inf\n")
    (folder / "late.csv").write_text("x,y,t,u\n0.5,0.5,1,1\n0.2,0.2,60,1\n")
    return write_problem(folder)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("data.noise_sdt=1", 'Did you mean "noise_std"'),
        ("methd.penalty=tv", 'Did you mean "method"'),
        ("method.penalty=tvv", 'Did you mean "tv"'),
        ("model.kind=reactoin", 'Did you mean "reaction"'),
        ("model.g=u", "only if model.kind is source"),
        ("time.end=1", "only if model.kind is heat"),
        ("method.lower=0", "belongs in [unknown]"),
        ("solver.memory_gb=2", "a model in time"),
        ("solver.split=time", "experiments"),
        ("method.beta=1", "only if method.penalty is l1 or tv or h1"),
        ("method.batch_size=2", "only if method.stochastic is true"),
        ("method.stochastic=true", "several [[experiment]]"),
        ("method.tau=1", "tau > "),
        ("method.stop=discrepancy; data.noise_std=", "needs the noise"),
        ("method.penalty=entropy; unknown.upper=3", "entropy"),
        ("method.seed=" + "9" * 30, "at most"),
        ("method.fraction=0.2", "only if method.stop is hold-out"),
        ("model.kind=heat; time={ end = 1, steps = 2 }; data.file=late.csv", "row 3: t = 60 is"),
        ("format=3", "Upgrade"),
        ("mesh.cells=2.5", "whole number"),
        ("mesh.cells=100000", "the limit is"),
        ("mesh.refine=40", "the limit is"),
        ("mesh.file=cut.msh", "either file, or box"),
        ("mesh={ file = 'cut.msh' }", "truncated"),
        ("boundary.lefft.dirichlet=0", "left, right, bottom, top"),
        ("boundary.all.neumann=0", "exactly one"),
        ("boundary.dirichlet=0", "[boundary.all]"),
        ("boundary.top.robin.ambient=1", "coefficient is missing"),
        ("boundary.all.dirichlet=1/x", "boundary.all.dirichlet is inf at x = 0"),
        ("boundary=", "singular"),
        ("model.f=nan", "finite"),
        ("model.f=sqrt(x - 0.5)", "model.f is nan"),
        ("model.f=z", '"z"'),
        ("model.f=open('f')", "model.f"),
        ("model.f=" + "x+" * 6000 + "x", "the limit is 10,000"),
        ("model.f=" + "(" * 100 + "x" + ")" * 100, "32"),
        ("unknown.upper=x - 0.5", "lower is above unknown.upper at (0.0, 0.0)"),
        ("unknown.scale=log; unknown.initial=0", "not above 0"),
        ("data.noise_std=-1", "greater than 0"),
        ("data.noise_std='0.1'", "without quotes"),
        ("data.noise_std=column", "no column of deviations"),
        ("data.noise_level=1", "not both"),
        ("data.file=absent.csv", "does not exist"),
        ("data.file=infinite.csv", "row 3"),
        ("data.file=", "data.file is missing"),
        ("experiment.name=a", "[[experiment]]"),
        ("experiment=[{ name = '=1+1' }]", "begins with a letter"),
        ("experiment=[{ model.degree = 2 }]", "same for all experiments"),
        ("solver.petsc_options.ksp_view=':out.txt'", "not allowed"),
        ("solver.petsc_options.dll_append=lib", "not allowed"),
        ("solver.petsc_options.pc_type=python", "not allowed"),
        ("method.penalty", "KEY=VALUE"),
    ],
    ids=lambda value: value[:40],
)
def test_the_message_names_the_cause(problem, tmp_path, overrides, cause):
    out = tmp_path / "out"
    assert cause in refusal("solve", problem, "--out", out, *sets(*overrides.split("; ")))
    assert not out.exists()


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("penalty = tv", "in quotes"),
        ("penalty = “tv”", "straight quotes"),
        ("tau = 1,5", "with a point"),
        ("eta = .1", "each side"),
        ("stochastic = True", "lower case"),
    ],
)
def test_a_syntax_error_shows_its_line_and_a_remedy(tmp_path, line, hint):
    message = refusal("check", write_problem(tmp_path, f"{SMALL}[method]\n{line}", simulate=False))
    assert line in message and hint in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_problem_file_may_be_saved_by_any_editor(problem, tmp_path, encoding):
    text = "# 20 °C\n" + SMALL.replace(" = ", "\u00a0= ")
    (tmp_path / "p.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert read_settings(tmp_path / "p.toml").effective() == read_settings(problem).effective()


def test_an_unknowns_field_may_be_a_file_without_a_name_of_its_field(problem):
    initial = read_settings(problem, ["unknown.initial=start.csv"]).unknown.initial
    assert (initial.file, initial.field) == ("start.csv", None)


def test_a_label_in_a_legacy_code_page_gets_a_warning(tmp_path):
    text = SMALL.replace("[unknown]", '[unknown]\nlabel = "Поток"')
    (tmp_path / "p.toml").write_text(text, encoding="cp1251")
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        read_settings(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def residual(u, x, v, model):\n    return 1 / 0", "line 2: ZeroDivisionError"),
        ("def residual(:", "SyntaxError"),
        ("", "no function residual"),
        ("def residual(u, x, v, model):\n    return u * x * model.dx()", "linear in v"),
        ("def residual(u, x, v, model):\n    return (u * v - x) * model.dx()", "model.py"),
        ("def residual(u, x, v, model):\n    return u * v * model.dx()", "not contain"),
    ],
)
def test_a_mistake_in_a_python_model_is_bad_input(problem, tmp_path, code, cause):
    shutil.copytree(problem.parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "model.py").write_text(code)
    assert cause in refusal("check", tmp_path, "--set", "model={kind='python', file='model.py'}")


@pytest.mark.parametrize(
    "override",
    # The first is wrong on one rank alone, and the second is found by the solver.
    ["unknown.upper=where(x + y > 1.99, -1, 50)", "boundary="],
)
def test_three_ranks_give_one_message(problem, tmp_path, override):
    arguments = ["solve", problem, "--out", tmp_path, "--set", override]
    done = run_python("-m", "pdeland", *arguments, ranks=3, status=2, timeout=120)
    assert re.fullmatch(r"error: [^\n]*\n", without_notes(done.stdout + done.stderr))


def test_a_path_that_cannot_be_looked_at_is_bad_input(problem, tmp_path):
    name = "a" * 300 + ".csv"
    assert "cannot be written" in refusal("simulate", problem, "--out", tmp_path / name)
    overrides = sets(f"data.file={name}", "simulate.sensors=")
    assert "--sensors" in refusal("simulate", problem, "--out", tmp_path / "r.csv", *overrides)


def test_a_wrong_flag_gives_one_message_on_two_ranks():
    done = run_python("-m", "pdeland", "solve", "p.toml", "--fast", ranks=2, status=2)
    assert re.fullmatch(r"error: [^\n]*--fast[^\n]*\n", done.stderr)


def test_a_missing_dolfinx_says_what_to_install(tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise ImportError('absent')")
    done = run_python("-m", "pdeland", "init", cwd=tmp_path, status=2)
    assert re.fullmatch(r"error: pdeland needs DOLFINx[^\n]*conda[^\n]*\n", done.stderr)


def all_keys():
    tables = [load_kind(name).keys_by_section() for name in kind_names()]
    return sorted({f"{name}.{key}" for own in tables for name in own for key in own[name]})


VALUES = st.recursive(
    st.sampled_from(["0", "-1", "1e400", "nan", "9" * 400, "true", '""', '"x"', "2020-01-01"]),
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda entries: f"[{', '.join(entries)}]")
        | st.builds("{{ {} = {} }}".format, st.sampled_from(["file", "all", "robin", "x"]), inner)
    ),
    max_leaves=4,
)
TABLES = [*Experiment.section_types(), "boundary", "boundary.top", "experiment"]


@settings(max_examples=400)
@given(st.sampled_from([*all_keys(), *TABLES]), VALUES)
def test_any_value_of_any_key_is_taken_or_refused_cleanly(problem, key, value):
    try:
        read_settings(problem, [f"{key}={value}"])
    except InputError as error:
        assert "\n" not in str(error)


def test_the_manual_has_every_key():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert not [key for key in all_keys() if not re.search(rf"[`.]{key.split('.')[1]}`", manual)]
