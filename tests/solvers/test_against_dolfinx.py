"""F(x) is what plain DOLFINx computes for the same form."""

import os

import pdeland as pl
from pdeland.solvers.assembly import parameter_tensor

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import ROOT, run_python
from problems import DIMENSIONS, dirichlet, field, jittered, left, model, tagged, unit_mesh
from reference import gap_to_plain, plain_defect
from ufl import dx, grad, inner

# Each draw compiles its own forms. Set PDELAND_DRAWS for a longer search.
DRAWS = range(8, 8 + int(os.environ.get("PDELAND_DRAWS", 3)))


def tensor_product_element(cell):
    variant = basix.LagrangeVariant.gll_warped
    product = basix.create_tp_element(basix.ElementFamily.P, basix.CellType[cell], 2, variant)
    return basix.ufl.wrap_element(product)


def random_element(generator, cell):
    dimension, degree = DIMENSIONS[cell], int(generator.integers(1, 3))
    kinds = ["scalar", "vector", "DG", "mixed"] + ["Nedelec"] * (dimension > 1)
    kind = generator.choice(kinds + ["tensor product"] * (cell in ("quadrilateral", "hexahedron")))
    degree = 1 if dimension == 3 and kind != "tensor product" else degree
    if kind == "tensor product":
        return tensor_product_element(cell)
    if kind == "mixed":
        return basix.ufl.mixed_element([basix.ufl.element("P", cell, k) for k in (degree, 1)])
    family = {"DG": "DG", "Nedelec": "N1E"}.get(kind, "P")
    return basix.ufl.element(family, cell, degree, shape=(2,) if kind == "vector" else None)


def random_tags(generator, domain, dimension):
    middles = [[x, y, 0.5] for x, y in generator.random((3, 2))]
    entities = mesh.locate_entities(domain, dimension, lambda x: x[0] > -1)
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    points = mesh.compute_midpoints(domain, dimension, entities)
    values = np.linalg.norm(points[:, None] - middles, axis=2).argmin(axis=1) + 1
    return mesh.meshtags(domain, dimension, entities, values.astype(np.int32))


def random_problem(seed):
    """A coercive term, and a few others on random measures with random coefficients."""
    generator = np.random.default_rng(seed)
    cell = str(generator.choice(list(DIMENSIONS)))
    dimension = DIMENSIONS[cell]
    domain = jittered(unit_mesh([9, 4, 2][dimension - 1], cell), 0.05)
    space = fem.functionspace(domain, random_element(generator, cell))
    u, v, at = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    x, known = (
        field(fem.functionspace(domain, [("P", 1), ("DG", 0)][generator.integers(2)]), shape)
        for shape in (lambda p: 1 + p[0] / 2, lambda p: 2 - p[0] * p[1])
    )
    k, ones = fem.Constant(domain, 0.7), ufl.as_ufl(1)
    if u.ufl_shape:
        ones = ufl.as_vector([1.0] * u.ufl_shape[0])
    cells, facets = (random_tags(generator, domain, d) for d in (dimension, dimension - 1))
    # The first integral of each kind carries the tags, and the others borrow them.
    form = (inner(grad(u), grad(v)) + x * inner(u, v) - inner(ones, v)) * dx
    form += inner(u, v) * dx(1, subdomain_data=cells) + inner(u, v) * ufl.ds(
        1, subdomain_data=facets
    )
    factors = [x, k * x, known * x, x**2, ufl.exp(x), known, k, 1 + at[0], 1 / (1 + x)]
    factors.append(ufl.conditional(at[0] < 0.4, x, k))
    shapes = [inner(u, v), inner(grad(u), grad(v)), -inner(ones, v), inner(u.dx(0), v) / 9]
    measures = [dx, dx(2), dx((2, 3)), dx(degree=1), ufl.ds, ufl.ds(2), ufl.ds((1, 3)), ufl.dS]
    for _ in range(3):
        factor, shape, measure = (
            c[generator.integers(len(c))] for c in (factors, shapes, measures)
        )
        if measure is ufl.dS:
            factor, shape = ufl.avg(factor), inner(ufl.jump(u), ufl.jump(v)) + ufl.avg(shape) / 9
        form += factor * shape * measure
    if generator.random() < 0.4:
        form += inner(u, u) * inner(u, v) * dx
    value = fem.Function(space)
    value.x.array[:] = 0.1
    tags = {"cell": cells, "exterior_facet": facets, "interior_facet": None}
    return form, u, x, [dirichlet(space, value, left)], tags


@pytest.mark.filterwarnings("ignore:.*is empty")
@pytest.mark.parametrize("seed", DRAWS)
def test_random_forms(seed):
    form, u, x, bcs, tags = random_problem(seed)
    F = pl.PDEOperator(form, u, x, bcs=bcs, jit_options={"cffi_extra_compile_args": ["-O0"]})
    sides = [form]
    if F.residual.is_linear:  # As `LinearProblem` would, with one rule for each side.
        a, load = ufl.system(ufl.replace(form, {u: ufl.TrialFunction(u.function_space)}))
        sides = [ufl.action(a, u), -load]
    # FFCx mixes up a one-point rule with the others, unless it is compiled alone.
    parts = [
        ufl.Form([i.reconstruct(subdomain_data=tags[i.integral_type()]) for i in chosen])
        for side in sides
        for has_rule in (False, True)
        if (chosen := [i for i in side.integrals() if bool(i.metadata()) == has_rule])
    ]
    assert plain_defect(parts, u, F(x), bcs) < 1e-9
    assert F.residual.is_split


def test_an_element_with_its_own_order_and_a_one_point_rule():
    domain = unit_mesh(3, "quadrilateral")
    space = fem.functionspace(domain, tensor_product_element("quadrilateral"))
    u, v = fem.Function(space), ufl.TestFunction(space)
    x = field(fem.functionspace(domain, ("P", 1)), lambda p: 1 + p[0])
    parts = [(x * inner(grad(u), grad(v)) + u * v - v) * dx, x * u * v * dx(degree=1)]
    F = pl.PDEOperator(sum(parts), u, x)
    assert plain_defect(parts, u, F(x)) < 1e-10 and F.residual.is_split


def test_a_fault_of_the_fast_path_is_caught_on_first_use(monkeypatch):
    slices = parameter_tensor.ParameterTensor._slices
    monkeypatch.setattr(
        parameter_tensor.ParameterTensor,
        "_slices",
        lambda self: (1.001 * own for own in slices(self)),
    )
    p = model("reaction", unit_mesh(6))
    assert gap_to_plain(p) < 1e-10
    assert not p.F.residual.is_split


def test_tags_are_borrowed_merged_or_missed():
    domain = unit_mesh(4, "interval")
    space = fem.functionspace(domain, ("DG", 0))
    u, x, v = fem.Function(space), field(space, 2.0), ufl.TestFunction(space)
    first, last = (tagged(domain, 1, f) for f in (lambda p: p[0] < 0.3, lambda p: p[0] > 0.7))
    sensors, mass = pl.PointObservation(space, [0.1, 0.5, 0.9]), u * v * dx(subdomain_data=first)

    def read(form):
        return pl.PDEOperator(form, u, x, observation=sensors)(x)

    np.testing.assert_allclose(read(mass - x * v * dx(1)), [2, 0, 0], atol=1e-14)
    both = mass - x * v * dx(1, subdomain_data=first) - v * dx(1, subdomain_data=last)
    np.testing.assert_allclose(read(both), [2, 0, 1], atol=1e-14)
    with pytest.raises(pl.InputError, match="which mesh tags"):
        read(u * v * dx - x * v * dx(1))
    with pytest.raises(pl.InputError, match="dimension 1, but it needs 0"):
        read(mass - x * v * ufl.ds(1, subdomain_data=first))
    with pytest.warns(UserWarning, match=r"dx\(7\) is empty"):
        pl.PDEOperator(mass - x * v * dx(7), u, x)


def test_the_state_decides_the_branch_whatever_was_solved_before():
    space = fem.functionspace(unit_mesh(2, "interval"), ("DG", 0))
    u, x, v = field(space, 1.0), fem.Function(space), ufl.TestFunction(space)
    F = pl.PDEOperator((u**3 - u - x) * v * dx, u, x)
    for start, earlier in [(1, 5), (-2, -5), (1, -6), (-1, 6)]:
        u.x.array[:] = start
        F(field(space, earlier))
        np.testing.assert_allclose(F(x).x.array, np.sign(start))
        F(field(space, earlier))
        result = pl.landweber(F, field(space, 1.1 * np.sign(start)), noise_level=1e-6)
        np.testing.assert_allclose(result.x.x.array, 0.231 * np.sign(start), rtol=1e-4)


def moving_point(kind):
    """u′ = w and w′ = 0, in two Functions or in the parts of one."""
    domain, linear = unit_mesh(3, "interval"), basix.ufl.element("P", "interval", 1)
    if kind == "blocks":
        spaces = [fem.functionspace(domain, linear) for _ in range(2)]
        state, previous = ([fem.Function(space) for space in spaces] for _ in range(2))
        now, before, tests = state, previous, [ufl.TestFunction(space) for space in spaces]
    else:
        whole = fem.functionspace(domain, basix.ufl.mixed_element([linear, linear]))
        state, previous = fem.Function(whole), fem.Function(whole)
        now, before, tests = (
            (state.sub(0), state.sub(1)),
            previous.split(),
            ufl.TestFunctions(whole),
        )
    forms = [
        (now[0] - before[0] - now[1] / 4) * tests[0] * dx,
        (now[1] - before[1]) * tests[1] * dx,
    ]
    return forms if kind == "blocks" else sum(forms), state, previous, now[0], before[1]


@pytest.mark.parametrize("kind", ["blocks", "views"])
def test_an_initial_velocity_moves_the_state(kind):
    form, state, previous, position, velocity = moving_point(kind)
    sensor, times = pl.PointObservation(position, [0.4]), np.linspace(0, 1, 5)
    F = pl.TimeDependentOperator(form, state, previous, velocity, times=times, observation=sensor)
    ramp = field(F.domain.function_space, lambda x: x[0] + 0.6)
    np.testing.assert_allclose(F(ramp)[:, 0], times[1:])
    assert pl.check_derivative(F, ramp)


def test_stale_ghosts_and_other_numberings_change_nothing():
    p = model("reaction", unit_mesh(6))
    known = field(p.u.function_space, lambda x: 1 + x[0])
    F = pl.PDEOperator(ufl.replace(p.form, {p.k: known}), p.u, p.x, bcs=p.bcs)
    expected, owned = F(p.x).x.array, F.codomain.size
    known.x.array[owned:] = p.boundary.x.array[owned:] = -7
    elements = [basix.ufl.element("P", "triangle", degree) for degree in (2, 1)]
    mixed = fem.Function(
        fem.functionspace(F.domain.function_space.mesh, basix.ufl.mixed_element(elements))
    )
    mixed.sub(1).interpolate(p.x)
    for x in (p.x, mixed.sub(1), mixed.sub(1).collapse()):
        np.testing.assert_allclose(F(x).x.array, expected, rtol=1e-12)


def test_ghosts_numbers_and_histories_on_two_ranks():
    files = [__file__, ROOT / "tests/operators/test_unknowns.py"]
    chosen = "stale or together or histories_of"
    command = "-m", "pytest", "-qx", "-pno:cacheprovider", *files, "-k", chosen
    done = run_python(*command, ranks=2, env={"PYTEST_ADDOPTS": ""})
    assert "3 passed" in done.stdout


def test_what_would_be_ignored_is_refused():
    space = fem.functionspace(unit_mesh(2, "interval"), ("DG", 0))
    u, before, x, known = (fem.Function(space) for _ in range(4))
    form = (u - before - known - x) * ufl.TestFunction(space) * dx
    number, pair = fem.Constant(space.mesh, 1.0), fem.functionspace(space.mesh, ("P", 1, (2,)))

    def operator(parameter=x, **options):
        return pl.TimeDependentOperator(form, u, before, parameter, **{"times": [0, 1]} | options)

    mistakes = {
        "time alone": {"update": lambda t: known.interpolate(before)},
        "update changes": {"update": lambda t: x.x.array.fill(t)},
        "not evenly spaced": {"times": [0, 1, 3]},
        "at place 1": {"parameter": [x, number]},
        "listed twice": {"parameter": [x, x]},
        "A part of a Function": {"parameter": fem.Function(pair).sub(0)},
        "neither the state": {"observation": pl.PointObservation(known, [0.5])},
        "flat list": {"bcs": [[]]},
        "span the simulation": {
            "parameter": pl.History(number, [0, 0.5]),
            "observation": pl.PointObservation(number * u, [0.5]),
        },
    }
    for message, options in mistakes.items():
        with pytest.raises(pl.InputError, match=message):
            operator(**options)
    with pytest.warns(UserWarning, match="time_step has no effect"):
        operator(time_step=number)
