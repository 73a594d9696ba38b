"""Named unknowns, observed formulas, point sources and elasticity, against closed forms."""

import numpy as np
import pytest
from command import pdeland, refusal, results, sets, solve, table, write_problem
from launch import run_python

ROD = """
mesh = { box = [0, 1], cells = 10 }
model = { kind = "diffusion", a = 2 }
boundary = { left.dirichlet = "g", right.neumann = "q" }
unknown = { g = {}, q = {} }
data = { file = "readings.csv", noise_std = 0.01 }
simulate = { truth = { g = 5, q = 3 }, sensors = 40, refine = 0 }
"""
PLATE = """
mesh = { box = [[0, 0], [1, 1]], cells = 6 }
model = { kind = "diffusion", point_sources = [{ at = [0.3, 0.45], strength = "s" }] }
boundary = { left.dirichlet = "g", right.neumann = 1, top.robin.coefficient = "h" }
unknown = { a.scale = "log", h = { type = "field", initial = 2 }, g.initial = 1, s = {} }
data = { file = "readings.csv", noise_std = 0.01 }
simulate = { truth = { a = "1 + x*y", h = "2 + x", g = 1.5, s = 1 }, sensors = 60, refine = 0 }
"""
BLOCK = """
mesh = { box = [[0, 0], [1, 1]], cells = 3 }
model = { kind = "elasticity", plane = "stress", nu = 0.25 }
boundary = { left.dirichlet = [0, "free"], bottom.dirichlet = ["free", 0], top.pressure = 2 }
unknown.initial = 8
data = { file = "readings.csv", noise_std = 1e-4 }
simulate = { truth = 10, sensors = 9, refine = 0, noise_std = 0 }
"""


def exact(folder, text, *overrides):
    write_problem(folder, text, "simulate.noise_std=0", *overrides)
    return table(folder / "readings.csv")


def test_numbers_and_their_error_bars_are_those_of_least_squares(tmp_path):
    run = solve(write_problem(tmp_path, ROD), report=True)
    design = np.column_stack([np.ones(40), run.fit["x"] / 2])
    covariance = 0.01**2 * np.linalg.inv(design.T @ design)
    values, std = ([run.numbers[name][key] for name in "gq"] for key in ("value", "std"))
    np.testing.assert_allclose(values, np.linalg.lstsq(design, run.fit["measured"])[0], atol=1e-3)
    # The bars go by the readings' scatter where that is above the stated noise.
    scatter = max(1, np.sqrt(run.chi_squared * 40 / 38))
    np.testing.assert_allclose(std, scatter * np.sqrt(np.diag(covariance)), rtol=0.03)
    wanted = covariance[0, 1] / np.sqrt(np.diag(covariance)).prod()
    assert run.correlations[0][1] == pytest.approx(wanted, abs=0.01)
    assert (run.format, run.grade) == (2, "good") and run.solution["name"].tolist() == ["g"]
    assert "Correlation of g and q" in (run.folder / "report.html").read_text()


def test_the_unit_of_an_unknown_changes_nothing(tmp_path):
    problem = write_problem(tmp_path, ROD)
    plain, scaled = solve(problem).numbers, solve(problem, "boundary.right.neumann=q / 1e6").numbers
    for key in ("value", "std"):
        assert scaled["q"][key] == pytest.approx(1e6 * plain["q"][key], rel=1e-5)


def test_numbers_that_act_alike_get_a_warning(tmp_path):
    problem = write_problem(tmp_path, ROD)
    both = ["model.a=", "unknown.a={ type = 'number' }", "simulate.truth="]
    concerns = " ".join(solve(problem, *both).concerns)
    assert "hardly tell q from a" in concerns and "scale of the conductivity" in concerns
    assert "ended at unknown.q.upper" in solve(problem, "unknown.q.upper=2.99").concerns[0]


def test_files_of_an_unknown_that_is_gone_are_removed(tmp_path):
    problem = write_problem(tmp_path, ROD)
    folder = solve(problem).folder
    (folder / "solution-mine.csv").write_text("mine")
    assert (folder / "solution-q.csv").exists()
    solve(problem, "unknown.q=", "boundary.right.neumann=3", "simulate.truth=")
    assert [path.name for path in folder.glob("*-*")] == ["solution-mine.csv"]


@pytest.mark.parametrize(
    ("overrides", "wanted"),
    [
        (["data.observe=g - a * u_x"], lambda x: 5 - 3),
        (["data.observe=q * u^2"], lambda x: 3 * (5 + 1.5 * x) ** 2),
        (
            ["boundary.right.neumann=0", "model.point_sources=[{ at = 0.4, strength = 'q' }]"],
            lambda x: 5 + 1.5 * np.minimum(x, 0.4),
        ),
    ],
    ids=["flux", "square", "point source"],
)
def test_observed_formulas_and_point_sources(tmp_path, overrides, wanted):
    found = exact(tmp_path, ROD, *overrides)
    np.testing.assert_allclose(found["u"], wanted(found["x"]), rtol=1e-8)
    starts = ["unknown.g.initial=1", "unknown.q.initial=1"]
    assert "passed" in pdeland("check", tmp_path, *sets(*overrides, *starts)).out


def test_logarithms_are_fitted_with_relative_errors(tmp_path):
    changes = [
        "data.log=true",
        "data.noise_std=",
        "data.relative_error=0.002",
        "unknown.g.initial=1",
    ]
    run = solve(write_problem(tmp_path, ROD, *changes), *changes)
    np.testing.assert_allclose(
        run.fit["residual"], np.log(run.fit["measured"] / run.fit["predicted"])
    )
    assert run.fit["std"] == pytest.approx(0.002) and run.values == pytest.approx(5, rel=0.003)


def test_a_state_that_nothing_fixes(tmp_path):
    free = ["boundary.left={ neumann = '-g' }", "simulate.truth.g=3"]
    problem = write_problem(tmp_path, ROD)
    assert 'model.nullspace = "auto"' in refusal("check", problem, *sets(*free))
    found = exact(tmp_path, ROD, *free, "model.nullspace=auto")
    np.testing.assert_allclose(found["u"], 1.5 * (found["x"] - 0.5), atol=1e-8)


def test_histories_are_taken_at_the_right_times(tmp_path):
    # u = t (1 + x), with a capacity of 3
    changes = [
        "model={ kind = 'heat', a = 2, capacity = 3, f = '3 + 3*x' }",
        "time={ end = 1, steps = 4, theta = 0.5 }",
        "unknown={ g.type = 'history', q = { type = 'history', steps = 2 } }",
        "simulate={ truth = { g = 't', q = '2*t' }, sensors = 5, times = 4, noise_std = 0 }",
    ]
    found = exact(tmp_path, ROD, *changes)
    np.testing.assert_allclose(found["u"], found["t"] * (1 + found["x"]), atol=1e-8)
    assert "passed" in pdeland("check", tmp_path, *sets(*changes)).out


def test_a_python_model_of_a_vector_in_time(tmp_path):
    (tmp_path / "model.py").write_text(
        "from ufl import dot\n"
        "def residual(u, x, v, model):\n"
        "    rate = dot(u - model.previous, v) / model.time_step\n"
        "    return (rate - x * v[0] - model.unknowns['q'] * v[1]) * model.dx()"
    )
    changes = [
        "model={ kind = 'python', file = 'model.py', components = 2, initial = [0, 'x'] }",
        *("boundary=", "time={ end = 1, steps = 2 }", "simulate.times=2"),
    ]
    found = exact(tmp_path, ROD, *changes)
    np.testing.assert_allclose(found["ux"], 5 * found["t"])
    np.testing.assert_allclose(found["uy"], found["x"] + 3 * found["t"])
    assert solve(tmp_path / "problem.toml", *changes).numbers["q"]["value"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("changes", "strains"),
    [
        ([], (0.05, -0.2)),
        (["model.plane=strain"], (0.2 * 0.25 * 1.25, -0.2 * (1 - 0.25**2))),
        (
            [
                *("mesh={ box = [[0, 0, 0], [1, 1, 1]], cells = 2 }", "model.plane="),
                "boundary.left.dirichlet=[0, 'free', 'free']",
                "boundary.bottom.dirichlet=['free', 0, 'free']",
                "boundary.front.dirichlet=['free', 'free', 0]",
            ],
            (0.05, -0.2, 0.05),
        ),
    ],
    ids=["stress", "strain", "3-D"],
)
def test_a_pressed_block_obeys_hookes_law(tmp_path, changes, strains):
    found = exact(tmp_path, BLOCK, *changes)
    for axis, strain in zip("xyz", strains, strict=False):
        np.testing.assert_allclose(found[f"u{axis}"], strain * found[axis], rtol=1e-7)


def test_stresses_are_observed_and_a_free_scale_is_told(tmp_path):
    np.testing.assert_allclose(exact(tmp_path, BLOCK, "data.observe=stress_yy")["u"], -2)
    problem = write_problem(tmp_path, BLOCK)
    assert "undetermined" not in pdeland("check", problem).err
    moved = "boundary.top={ dirichlet = ['free', -0.2] }"
    assert (
        "scale of the Young's modulus E undetermined"
        in pdeland("check", problem, "--set", moved).err
    )


def test_all_sorts_of_unknown_resume_on_a_split_mesh(tmp_path):
    problem, out = write_problem(tmp_path, PLATE), tmp_path / "two"
    assert "passed" in pdeland("check", problem).out
    solve(problem, "method.max_iterations=2", out=out, status=3)
    arguments = ["solve", problem, "--out", out, "--resume", "--set", "solver.split=mesh"]
    assert "iteration 2:" in run_python("-m", "pdeland", *arguments, ranks=2).stderr
    one, two = solve(problem), results(out)
    assert all(own["lower"] < own["truth"] < own["upper"] for own in one.numbers.values())
    assert (table(out / "solution-h.csv")["y"] == 1).all() and two.ranks == 2
    for path in one.folder.glob("uncertainty*.csv"):
        bars = table(path)
        std = (bars["upper"] - bars["lower"]) / 4
        solution = path.name.replace("uncertainty", "solution")
        for name, column in (solution, "value"), (path.name, "lower"), (path.name, "upper"):
            first, second = (table(folder / name)[column] for folder in (one.folder, out))
            assert np.sqrt(np.mean(((first - second) / std) ** 2)) < 0.05, name


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("simulate.truth=1", "an entry for each unknown"),
        ("unknown.k={}; simulate.truth=", "does not use [unknown.k]"),
        ("unknown.exp={}", "cannot be called"),
        ("unknown.q.penalty=tv", 'does not apply to an unknown of type "number"'),
        ("unknown.q.type=history", "needs a model with [time]"),
        ("unknown.q.type=regions", "no regions"),
        ("unknown.a={}; simulate.truth=", "model.a is the unknown"),
        ("model.a=", "model.a is missing"),
        ("method.penalty=tv", "applies to no unknown"),
        ("boundary.left.dirichlet=2*g", "not a formula of one"),
        ("boundary.right.neumann=qq", '"qq"'),
        ("data.observe=x", "must depend on the state"),
        ("model.point_sources=[{ at = 7, strength = 1 }]", "model.point_sources"),
    ],
)
def test_mistakes_are_named(tmp_path, overrides, cause):
    assert cause in refusal("check", write_problem(tmp_path, ROD), *sets(*overrides.split("; ")))


STATED = """
mesh = { box = [[0, 0], [1, 1]], cells = 8 }
model = { kind = "diffusion", f = 10 }
boundary.all.dirichlet = 0
unknown.scale = "log"
data = { file = "readings.csv", noise_std = 1e-3 }
simulate = { truth = "2 + x", sensors = 40, refine = 0 }
"""


def test_a_file_states_its_prior_and_the_run_says_what_was_learnt(tmp_path):
    problem = write_problem(tmp_path, STATED)
    run = solve(problem, "unknown.prior={ kind = 'matern', mean = 2.5, length = 0.5, order = 3 }")
    words = run.priors["the logarithm of a"]
    assert "length 0.5, order 3" in words and words.endswith(f"about {np.log(2.5):.3g}")
    assert words in run.out
    assert run.noise in run.out and run.error < 0.05
    assert round(run.degrees_of_freedom, 6) == round(run.uncertainty["resolved"], 6)
    both = solve(problem, "unknown.prior=['edges', { kind = 'matern' }]", out=tmp_path / "both")
    assert set(both.risks) == {"tv", "smooth"}


def test_a_formula_as_the_start_is_the_pattern_of_the_priors_mean(tmp_path):
    problem = write_problem(tmp_path, STATED)
    plain, guessed = (
        solve(problem),
        solve(problem, "unknown.initial='4 + 2 * x'", out=tmp_path / "b"),
    )
    assert guessed.error < plain.error / 1.5 and "the given mean" in str(guessed.priors)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["unknown.prior={ kind = 'edges', length = 3 }"], "does not apply"),
        (["unknown.prior={ length = 3 }"], "kind"),
        (["unknown.prior=matren"], 'Did you mean "matern"'),
        (["unknown.prior={ kind = 'matern', mean = -1 }"], "not above 0"),
        (["unknown.prior=edges", "method.penalty=tv"], "not both"),
        (["unknown.prior=edges", "format=1"], "only to the default method"),
    ],
)
def test_a_prior_that_cannot_apply_is_refused(tmp_path, changes, message):
    settings = [word for change in changes for word in ("--set", change)]
    assert message in pdeland("check", write_problem(tmp_path, STATED), *settings, status=2).err
