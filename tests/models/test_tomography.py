"""The complete electrode model."""

import pdeland as pl

import numpy as np
import pytest
from dolfinx import fem
from launch import ROOT, last_json, run_python
from problems import field, unit_mesh
from programs.electrodes import RING, TASKS, electrodes_on, ring_problem
from tank.geometry import ELECTRODES, RADIUS, challenge_patterns, tank_mesh


def disc_by_fourier_series(sigma, z, modes=600):
    """The tank's resistance matrix. Harmonic polynomials need no mesh."""
    n, width = np.arange(-modes, modes + 1), np.pi / ELECTRODES
    centres = np.pi / 2 + 2 * width * np.arange(ELECTRODES)

    def on_electrodes(k):
        sizes = RADIUS * width * np.sinc(k * width / (2 * np.pi))
        return sizes[:, None] * np.exp(-1j * np.outer(k, centres)) / z

    contact = on_electrodes(np.arange(-2 * modes, 2 * modes + 1)).sum(axis=1)
    inside = np.diag(2 * np.pi * sigma * np.abs(n)) + contact[n[:, None] - n + 2 * modes]
    coupling = on_electrodes(n)
    conductance = np.diag(RADIUS * width / z) - coupling.conj().T @ np.linalg.solve(
        inside, coupling
    )
    return np.linalg.pinv(conductance.real, rcond=1e-9)


def test_disc_converges_to_the_fourier_solution():
    injections, measurements = challenge_patterns()
    z, errors = np.linspace(2e-3, 8e-3, ELECTRODES), []
    exact = injections @ disc_by_fourier_series(0.8, z) @ measurements.T
    for refine in range(3):
        domain, electrodes = tank_mesh(refine, cell_size=0.02)
        sigma = field(fem.functionspace(domain, ("P", 1)), 0.8)
        F = pl.Tomography(
            sigma, electrodes, injections, measurements, contact_impedance=z, degree=2
        )
        errors.append(np.linalg.norm(F(sigma) - exact) / np.linalg.norm(exact))
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 3e-4


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("z", [0.3, 1e-6])
def test_bar_has_the_resistances_in_series(cell, z):
    domain = unit_mesh(3, cell)
    ends = electrodes_on(domain, [lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], 1)])
    domain.geometry.x[:] *= [3, 0.5, 1]
    sigma = field(fem.functionspace(domain, ("DG", 0)), 4.0)
    F = pl.Tomography(sigma, ends, [[2, -2]], contact_impedance=[z, 2 * z])
    half = (3 / 4 + 3 * z) / 0.5
    np.testing.assert_allclose(F(sigma), [[half, -half]], rtol=1e-8)
    (u,) = F.potentials(sigma)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array, half - 4 * z - x, atol=1e-7)
    assert pl.check_derivative(F)


@pytest.mark.parametrize("z", [0.1, 1e-6])
def test_derivative_and_reciprocity(z):
    F, truth = ring_problem(z=z)
    assert pl.check_derivative(F, truth)
    weighted = F.with_patterns(RING[:3], weights=np.arange(24.0).reshape(3, 8))
    assert pl.check_derivative(pl.LogScale(weighted))
    transfer = F(truth)
    np.testing.assert_allclose(transfer, transfer.T, atol=1e-9 * np.abs(transfer).max())


@pytest.mark.parametrize("half", [False, True])
def test_the_dense_jacobian_is_the_derivative(half, monkeypatch):
    if half:
        monkeypatch.setattr("pdeland.solvers.assembly.parameter_tensor._LARGEST_WHOLE", 0)
    F, truth = ring_problem()
    at = F.with_patterns(RING[:3], weights=2.0).tangent(truth.x.array)
    h = F.domain.random(np.random.default_rng(0))
    np.testing.assert_allclose(at.matrix() @ h, at.derivative(h), atol=1e-12)


def test_electrodes_that_share_a_cell_keep_their_own_contacts():
    domain = unit_mesh(1, "quadrilateral")
    ends = electrodes_on(domain, [lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], 1)])
    sigma = field(fem.functionspace(domain, ("DG", 0)), 4.0)
    F = pl.Tomography(sigma, ends, [[1, -1]], [[1, -1]], contact_impedance=[0.3, 0.05])
    np.testing.assert_allclose(F(sigma), 1 / 4 + 0.35)


def test_the_forms_do_not_depend_on_the_number_of_electrodes():
    F, truth = ring_problem()
    few = pl.Tomography(truth, F.electrodes[::4], [[1, -1]], contact_impedance=1.0)
    assert few._body.residual.matrix_key()[0] == F._body.residual.matrix_key()[0]


@pytest.mark.parametrize("element", [None, ("DG", 0)])
def test_a_change_of_variable(element):
    F, truth = ring_problem()
    space = element and fem.functionspace(truth.function_space.mesh, element)
    nodes = truth.function_space
    if space:
        F = pl.Tomography(field(space, 1.0), F.electrodes, RING, contact_impedance=0.1)
    G = pl.ChangeOfVariable(F, lambda x: 1 + x**2, lambda x: 2 * x, space=space and nodes)
    x = field(nodes, lambda p: p[0])
    sigma = field(space or nodes, lambda p: 1 + p[0] ** 2)
    np.testing.assert_allclose(G.physical(x).x.array, sigma.x.array)
    np.testing.assert_allclose(G(x), F(sigma), atol=1e-12)
    assert pl.check_derivative(G, x) and pl.check_derivative(pl.Weighted(G, truth), x)
    at = G.tangent(x.x.array)
    np.testing.assert_allclose(
        at.matrix() @ truth.x.array, at.derivative(truth.x.array), atol=1e-12
    )


def test_units_do_not_matter():
    F, truth = ring_problem(z=1e-6)
    scaled, other = ring_problem(z=1e-6 * 1e3 / 1e-9, length=1e3, siemens=1e-9)
    np.testing.assert_allclose(1e-9 * scaled(other), F(truth), rtol=1e-7, atol=1e-9)


def test_all_injections_share_one_factorisation():
    F, truth = ring_problem()
    system = F.by_injection()
    np.testing.assert_allclose(np.vstack(system(truth)), F(truth), atol=1e-12)
    F.linearize(truth).adjoint(F(truth))
    body = F._body
    assert body.residual.jacobian.solver(body._inputs(truth.x.array)).setups == 1


@pytest.mark.parametrize("sampling", [None, pl.Sampling(batch_size=2)])
def test_finds_an_inclusion_despite_missing_readings(sampling):
    F, truth = ring_problem()
    data, weights = F(truth), np.ones((8, 8))
    level = 0.02 * F.codomain.distance(data, F(F.start()))
    data = pl.add_noise(F.codomain, data, level)
    data[2, 5], weights[2, 5] = np.nan, 0
    F = F.with_patterns(RING, RING, weights=weights)
    operator = pl.LogScale(F.by_injection() if sampling else F)
    result = pl.landweber(
        operator, data[:, None] if sampling else data, noise_level=level, sampling=sampling
    )
    assert result.status == "converged"
    error = F.domain.distance(operator.physical(result.x), truth)
    assert error < 0.7 * F.domain.distance(F.start(), truth)


def test_calibration_finds_background_and_contacts():
    contacts = np.linspace(0.02, 0.2, 8)
    tank, _ = ring_problem(z=contacts)
    reference = tank(7 * tank.start())
    F, _ = ring_problem(z=0.005)
    fit = pl.calibrate(F, reference, noise_level=1e-6, constants=[F.contact_impedance])
    np.testing.assert_allclose(fit.background.x.array, 7, rtol=1e-4)
    np.testing.assert_allclose(F.contact_impedance.value, contacts, rtol=1e-3)
    assert fit.residual_norm == pytest.approx(F.codomain.distance(F(fit.background), reference))
    with pytest.raises(pl.InputError, match="weight 0"):
        pl.calibrate(F, np.nan * reference, noise_level=1e-6)
    with pytest.raises(pl.InputError, match="Constants"):
        pl.calibrate(F, reference, noise_level=1e-6, constants=[0.1])


def test_combined_readings():
    F, truth = ring_problem()
    matrix = np.random.default_rng(0).normal(size=(5, 64))
    combined = pl.Combined(F, matrix)
    np.testing.assert_allclose(combined(truth), matrix @ F(truth).ravel())
    assert pl.check_derivative(combined)
    with pytest.raises(pl.InputError, match="64 columns"):
        pl.Combined(F, matrix.T)
    with pytest.raises(pl.InputError, match="without weights"):
        pl.Combined(F.with_patterns(RING, weights=2.0), matrix)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"injections": [[1, 0]]}, "do not sum to zero"),
        ({"injections": [[1, 0, -1]]}, "each of the 2 electrodes"),
        ({"injections": [[1, -1], [0, 0]]}, "Pattern 2"),
        ({"measurements": [[1, np.nan]]}, "NaN"),
        ({"contact_impedance": 0}, "above zero"),
        ({"contact_impedance": [1, 1, 1]}, "one an electrode"),
        ({"tags": (1, 7)}, "Electrode 2 has no facets"),
        ({"tags": (1, 1)}, "overlaps"),
        ({"tags": (1,)}, "at least two"),
        ({"sigma": 0.0}, "conductivity must be above zero"),
    ],
)
def test_bad_input(change, message):
    domain = unit_mesh(2, "quadrilateral")
    ds = electrodes_on(domain, [lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], 1)])[0]
    options = {"injections": [[1, -1]], "contact_impedance": 1.0} | change
    sigma = field(fem.functionspace(domain, ("DG", 0)), options.pop("sigma", 1.0))
    electrodes = [ds(tag) for tag in options.pop("tags", (1, 2))]
    with pytest.raises(pl.InputError, match=message):
        pl.Tomography(sigma, electrodes, **options)(sigma)


@pytest.mark.parametrize(("ranks", "task"), [(2, "inverse"), (4, "forward")])
def test_ranks_agree(ranks, task):
    found = last_json(run_python(ROOT / "tests/programs/electrodes.py", task, ranks=ranks))
    for name, expected in TASKS[task]().items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, err_msg=name)


def test_inclusions_penalty_has_a_consistent_mirror_map():
    F, truth = ring_problem()
    weight = field(truth.function_space, lambda x: 0.5 + x[0])
    space, generator = pl.Weighted(F, weight).domain, np.random.default_rng(0)
    penalty = pl.Inclusions(0.02, 0.5, weight=weight, upper=1.0).bind(space)
    xi = 4 * (truth.x.array - 1) + 0.2 * generator.normal(size=space.size)
    x = penalty.mirror(xi)
    assert (x == 0).mean() > 0.5 and x.max() == 1
    np.testing.assert_allclose(penalty.mirror(penalty.subgradient(x)), x, atol=1e-3)
    for other in x + 0.01 * generator.normal(size=(10, space.size)) * (x != 0), [0.99 * x]:
        assert all(penalty.bregman(np.minimum(z, 1), xi) > 0 for z in other)
    # For x = x₀ the terms are ∫w x²/2 = 5/24, 0.02 ∫w = 0.02 and 0.5 ∫w x = 7/24.
    ramp = field(truth.function_space, lambda x: x[0])
    assert penalty.value(ramp) == pytest.approx(0.52, rel=5e-3)
    with pytest.raises(pl.InputError, match="above zero"):
        pl.Inclusions(1, 1, weight=0.0).bind(space)
