import logging
import time

import pdeland as pl
from pdeland import _jit
from pdeland.operators.stationary import pde
from pdeland.solvers.assembly import parameter_tensor
from pdeland.solvers.assembly.averaged_form import AveragedForm
from pdeland.solvers.forms import terms

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    FORMS,
    coefficient_problem,
    dirichlet,
    experiments,
    field,
    jittered,
    left,
    model,
    unit_mesh,
)
from reference import gap_to_plain
from ufl import dx, grad, inner


def solver_of(operator):
    return operator.residual.jacobian._solver


def preconditioner_of(operator):
    ksp = solver_of(operator)._backend.ksp
    return ksp.getType(), ksp.getPC().getType()


@pytest.mark.parametrize("name", FORMS)
def test_the_fast_path_equals_plain_assembly_and_is_never_stale(name):
    p = model(name, unit_mesh(36))
    assert gap_to_plain(p) < 1e-9
    p.k.value = 1.7
    assert gap_to_plain(p) < 1e-9
    p.boundary.x.array[:] = 0.5
    assert gap_to_plain(p) < 1e-9
    p.x.x.array[:] *= 1.5
    assert gap_to_plain(p) < 1e-9


def test_a_known_function_inside_the_tensor_is_never_stale():
    p = model("reaction", unit_mesh(6))
    known, v = field(p.u.function_space, 1.0), ufl.TestFunction(p.u.function_space)
    p.form = (inner(known * p.x * grad(p.u), grad(v)) + known * p.x * v) * dx
    p.F = pl.PDEOperator(p.form, p.u, p.x, bcs=p.bcs)
    assert gap_to_plain(p) < 1e-10
    known.x.array[::2] = 3
    assert gap_to_plain(p) < 1e-10


def stiffness(u, v):
    return inner(grad(u), grad(v))


def anisotropic(factor, u, v, extra=0):
    return inner((factor * ufl.as_matrix([[2, 1], [0, 3]]) + extra) * grad(u), grad(v))


# Each term in (x, u, v, position), and whether the cells' means of one factor determine it.
SCALED_TERMS = {
    "inside": (lambda x, u, v, at: inner(ufl.exp(x) * grad(u), grad(v)), True),
    "anisotropic": (lambda x, u, v, at: anisotropic(1 / x, u, v, 0 * ufl.Identity(2)), True),
    "of the slope": (lambda x, u, v, at: (1 + x.dx(0) ** 2 + at[0]) * stiffness(u, v), True),
    "with an offset": (lambda x, u, v, at: anisotropic(x**2, u, v, ufl.Identity(2)), False),
    "two factors": (lambda x, u, v, at: x**2 * stiffness(u, v) + u.dx(0) * v.dx(0) / x, False),
    "with a mass": (lambda x, u, v, at: ufl.exp(x) * (stiffness(u, v) + u * v), False),
    "with a jump": (
        lambda x, u, v, at: x**2 * ufl.conditional(at[0] < 0.4, stiffness(u, v), u.dx(0) * v.dx(0)),
        False,
    ),
    "along the slope": (lambda x, u, v, at: inner(grad(x), grad(u)) * x * v.dx(0), False),
}


@pytest.mark.parametrize("name", SCALED_TERMS)
def test_cell_means_replace_assembly_only_where_they_are_exact(name):
    p, (term, is_averaged) = model("reaction", jittered(unit_mesh(4), 0.1)), SCALED_TERMS[name]
    v, at = ufl.TestFunction(p.u.function_space), ufl.SpatialCoordinate(p.u.function_space.mesh)
    p.form = (term(p.x, p.u, v, at) + p.u * v - 3 * v) * dx(degree=4)
    p.F = pl.PDEOperator(p.form, p.u, p.x, bcs=p.bcs)
    assert gap_to_plain(p, degree=4) < 1e-10
    assert isinstance(p.F.residual.jacobian.blocks[0, 0]._general, AveragedForm) == is_averaged


@pytest.mark.parametrize("limit", ["_LARGEST_WHOLE", "_MOST_ENTRIES"])
def test_the_paths_of_large_meshes_give_the_same_answer(limit, monkeypatch):
    monkeypatch.setattr(parameter_tensor, limit, 0)
    assert gap_to_plain(model("reaction", unit_mesh(6), degree=2)) < 1e-10


def test_affine_terms_are_recognised_and_others_are_not():
    space = fem.functionspace(unit_mesh(2), ("P", 1))
    x, k, u, v = (
        fem.Function(space),
        fem.Function(space),
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
    )
    degrees = {0: [k**2], 1: [(1 + x) / k, x.dx(0), ufl.conditional(k > 0, x, 1)]}
    degrees[2] = [x * x, 1 / x, ufl.exp(x), abs(x), ufl.sign(x), ufl.conditional(x > 0, 1, 2)]
    for degree, factors in degrees.items():
        for factor in factors:
            (integral,) = terms.lowered(factor * u * v * dx).integrals()
            assert terms.degree_in(integral.integrand(), [x]) == degree
    assert terms.is_symmetric(terms.lowered((k * inner(grad(u), grad(v)) + x * u * v) * dx))
    assert not terms.is_symmetric(terms.lowered(x * u.dx(0) * v * dx))


def test_the_default_solver_suits_the_form_and_the_mesh():
    refined = pl.box_mesh([[0, 0], [3, 1]], [51, 37], cell_type="quadrilateral").mesh
    expected = [
        ("reaction", unit_mesh(40), ("cg", "mg")),
        ("reaction", refined, ("cg", "mg")),
        ("reaction", jittered(unit_mesh(40), 0.03), ("cg", "gamg")),
        ("advection", unit_mesh(40), ("gmres", "mg")),
    ]
    for name, domain, choice in expected:
        p = model(name, domain)
        p.F(p.x)
        assert preconditioner_of(p.F) == choice
        assert solver_of(p.F).cycles < 30


def test_a_refined_mesh_gets_geometric_multigrid(request):
    p = model(
        "reaction", pl.read_mesh(request.config.rootpath / "meshes/bracket.msh", refine=1).mesh
    )
    assert gap_to_plain(p) < 1e-9
    assert preconditioner_of(p.F) == ("cg", "mg")


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "jacobi"},
        {"ksp_type": "bcgs", "pc_type": "gamg"},
    ],
)
def test_petsc_options_override_the_default(options):
    p = model("reaction", unit_mesh(12), petsc_options=options)
    p.F(field(p.x.function_space, 7.0))
    assert gap_to_plain(p) < 1e-9
    assert preconditioner_of(p.F) == (options.get("ksp_type", "cg"), options["pc_type"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pc_type": "none", "ksp_max_it": 2}, pl.SolverError, "DIVERGED_MAX_IT"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, pl.SolverError, "correct digit"),
        ({"pc_type": "nonsense"}, pl.InputError, "does not accept"),
        ({"ksp_type": "cgg"}, pl.InputError, "}: Unable to find requested KSP type cgg$"),
        ({"ksp_norm_type": "x"}, pl.InputError, "ksp_norm_type. Available options: none"),
    ],
)
def test_a_solver_that_fails_is_an_error(options, error, message):
    p = model("reaction", unit_mesh(12), petsc_options=options)
    with pytest.raises(error, match=message):
        p.F(p.x)


@pytest.mark.parametrize("cells", [6, 40])
def test_singular_and_undefined_problems_are_errors_and_the_operator_recovers(cells):
    p = model("reaction", unit_mesh(cells))
    F = pl.PDEOperator(p.form, p.u, p.x)
    with pytest.raises(pl.SolverError, match="singular"):
        F(field(p.x.function_space, 0.0))
    p.k.value = np.nan
    with pytest.raises(pl.SolverError, match="NaN"):
        F(p.x)
    p.k.value = 1.0
    np.testing.assert_allclose(F(field(p.x.function_space, 1.5)).x.array, 2, rtol=1e-9)


def test_a_nonlinear_problem_without_a_solution_is_an_error():
    space = fem.functionspace(unit_mesh(6), ("P", 1))
    u, x, v = fem.Function(space), field(space, 50.0), ufl.TestFunction(space)
    bratu = (inner(grad(u), grad(v)) - x * ufl.exp(u) * v) * dx
    with pytest.raises(pl.SolverError, match="Newton"):
        pl.PDEOperator(bratu, u, x, bcs=[dirichlet(space, 0.0, left)])(x)


def test_an_indefinite_matrix_falls_back_on_a_factorisation():
    p = model("reaction", unit_mesh(40))
    p.x.x.array[:] = -400
    assert gap_to_plain(p) < 1e-8


@pytest.mark.parametrize("step", ["adaptive", "subspace"])
@pytest.mark.parametrize("name", ["reaction", "source", "exp diffusion", "advection"])
def test_inexact_solves_give_the_run_of_tight_ones(name, step, monkeypatch):
    def run():
        p = model(name, unit_mesh(36))
        data = p.F(field(p.x.function_space, lambda x: 1.2 + 0.5 * np.sin(3 * x[0]) * x[1]))
        noise = 0.03 * p.F.codomain.distance(data, p.F(p.x))
        result = pl.landweber(
            p.F, pl.add_noise(p.F.codomain, data, noise), noise_level=noise, step=step
        )
        return result, solver_of(p.F).cycles, np.abs(result.x.x.array - p.x.x.array).max()

    tight, tight_cycles, change = run()
    monkeypatch.setattr(pde, "_SMALLEST_INEXACT", 0)
    inexact, cycles, _ = run()
    slack = 0.1 if step == "adaptive" else 0  # Rule 3 is chaotic: it amplifies any error.
    assert inexact.iterations == pytest.approx(tight.iterations, abs=1, rel=slack)
    assert np.abs(inexact.x.x.array - tight.x.x.array).max() < (0.03 if slack else 1e-3) * change
    assert cycles < tight_cycles


def test_the_loop_makes_no_functions_and_keeps_its_preconditioner(monkeypatch):
    F, truth = coefficient_problem(unit_mesh(40))
    data, made = pl.add_noise(F.codomain, F(truth), 1e-4), []
    construct = fem.Function.__init__
    monkeypatch.setattr(fem.Function, "__init__", lambda *a, **k: made.append(construct(*a, **k)))
    assert pl.landweber(F, data, noise_level=1e-4).iterations > 10
    assert len(made) == 1  # The result.
    assert solver_of(F).setups == 1


def test_experiments_share_a_matrix_only_if_it_is_the_same():
    operators, truth = experiments(unit_mesh(8), 3)
    alone = [F(truth).x.array for F in operators]
    u, c = operators[0].residual.state.functions[0], operators[0].parameter
    v = ufl.TestFunction(u.function_space)
    other = pl.PDEOperator(
        (inner(grad(u), grad(v)) + c * u * v - v) * dx,
        u,
        c,
        bcs=[dirichlet(u.function_space, 0.0, left)],
    )
    system = pl.System([*operators, other])
    np.testing.assert_allclose([state.x.array for state in system(truth)[:3]], alone, atol=1e-12)
    assert len({id(solver_of(F)) for F in system.equations}) == 2
    assert solver_of(operators[0]).setups == 1
    assert pl.check_derivative(system, truth)


def test_options_in_one_text_are_refused():
    with pytest.raises(pl.InputError, match="must be a dict"):
        model("reaction", unit_mesh(2), petsc_options="-pc_type lu")


def test_a_slow_compilation_is_announced_only_to_those_who_listen(monkeypatch, caplog):
    monkeypatch.setattr(_jit._NOTICE, "_due", 0.1)
    monkeypatch.setattr(_jit, "_fill_cache", lambda *_: time.sleep(0.6))
    form = ufl.TestFunction(fem.functionspace(unit_mesh(1), ("P", 1))) * dx
    for level, count in ((logging.WARNING, 0), (logging.INFO, 1)):
        with caplog.at_level(level, logger="pdeland"):
            _jit.compile_form(form)
        assert sum("Compiling the forms" in message for message in caplog.messages) == count
