from dataclasses import replace

import pdeland as pl
from pdeland.meshes.generators import ground
from pdeland.meshes.generators.terrain import Terrain
from pdeland.models.resistivity import Resistivity, operator, response
from pdeland.models.resistivity.wavenumbers import wavenumbers_for
from pdeland.readings.surveys import Survey
from pdeland.solvers.linear.direct.definite import Factoriser

import numpy as np
import pytest
import scipy.sparse as sp
from launch import ROOT, run_python
from mpi4py import MPI
from scipy.spatial import KDTree
from scipy.special import ive, k0
from surveys import dipole_dipole, half_space, line, resistances, two_layers, wenner, with_poles

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = Survey(line(np.arange(7)), dipole_dipole(7) + wenner(7))


def predicted(F, x):
    return F.apparent_resistivities(x) / F.geometric_factors


@pytest.mark.parametrize("ratio", [2, 40, 3000])
def test_the_wavenumbers_give_the_point_source_back(ratio):
    wavenumbers, weights = wavenumbers_for(0.3, 0.3 * ratio)
    r = np.geomspace(0.3, 0.3 * ratio, 500)
    assert k0(np.outer(r, wavenumbers)) @ weights == pytest.approx(1 / r, rel=1.2e-3)


@pytest.mark.parametrize(
    "survey",
    [
        Survey(line([0, 2, 4, 5.3, 8, 10, 11, 14, 16.5, 18]), dipole_dipole(10) + with_poles(10)),
        Survey(
            [(5e5 + 2 * i, 6e6 + 2 * j, 0) for j in range(2) for i in range(4)],
            dipole_dipole(4) + with_poles(4) + [(1, 5, 4, 8), (1, 2, 5, 6)],
        ),
    ],
    ids=["2.5-D", "3-D"],
)
def test_a_half_space_and_two_layers_are_within_a_percent(survey):
    F = Resistivity(survey, interfaces=[2.7], element="DG0")
    assert F.mesh_error < 0.01
    assert 1 / F.geometric_factors == pytest.approx(resistances(survey, half_space))
    for lower in (10.0, 1000.0):
        x = np.log(np.where(F.domain.layout.coordinates[:, -1] > -2.7, 100.0, lower))
        exact = resistances(survey, two_layers(100.0, lower, 2.7))
        assert predicted(F, x) == pytest.approx(exact, rel=0.01)


def test_a_ridge_matches_the_images_of_a_right_angled_wedge():
    x = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])
    slopes = line([-500, 0, 500], [-500, 0, -500])
    survey = Survey(line(x, -np.abs(x)), wenner(8) + dipole_dipole(8), surface=slopes)

    def potential(source, sensor):
        return sum(1 / np.linalg.norm(sensor - at) for at in (source, -source)) / (2 * np.pi)

    F = Resistivity(survey)
    assert F.mesh_error is None
    assert 1 / F.geometric_factors == pytest.approx(resistances(survey, potential), rel=0.01)


def test_boreholes_are_found_below_the_surface():
    electrodes = [(x, -z) for x in (0, 3) for z in (1, 2, 3, 4)]
    survey = Survey(electrodes, [(1, 5, 2, 6), (2, 6, 4, 8), (1, 4, 2, 3), (1, 0, 8, 0)])
    F = Resistivity(survey)
    assert 1 / F.geometric_factors == pytest.approx(resistances(survey, half_space))
    assert F.mesh_error < 0.01
    assert "surface was put at the elevation 0" in F.notes[0]
    mixed = Survey([*electrodes, (-1, 0), (0, 0), (1.5, 0), (4, 0)], survey.abmn)
    assert Resistivity(mixed).ground.terrain.depths.tolist() == [1, 2, 3, 4] * 2 + [0] * 4


def test_a_far_electrode_is_modelled_but_does_not_widen_the_surveyed_region():
    survey = Survey(line([*range(8), -400]), [(a, 9, a + 1, a + 2) for a in range(1, 7)])
    F = Resistivity(survey)
    assert F.mesh_error < 0.01 and np.abs(F.domain.layout.coordinates).max() < 12


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_mesh_of_the_users_gives_two_layers(cell_type):
    domain = pl.box_mesh([[-1, -1], [1, 0]], [48, 12], cell_type=cell_type)
    nodes = domain.mesh.geometry.x
    nodes[:, :2] = 60 * np.sinh(5 * nodes[:, :2]) / np.sinh(5) + [3, 0]
    thickness = -np.unique(nodes[:, 1].round(9))[-5]
    survey = Survey(line(np.arange(0, 8, 2)), [(1, 4, 2, 3), (1, 2, 3, 4), (1, 0, 3, 0)])
    F = Resistivity(survey, mesh=domain, element="DG0")
    x = np.log(np.where(F.domain.layout.coordinates[:, 1] > -thickness, 100.0, 40.0))
    exact = resistances(survey, two_layers(100.0, 40.0, thickness))
    assert predicted(F, x) == pytest.approx(exact, rel=0.02)
    with pytest.raises(pl.InputError, match="outside the mesh"):
        Resistivity(replace(survey, electrodes=survey.electrodes + np.array([0, 1])), mesh=domain)


def test_a_trunk_matches_the_series_for_a_cylinder():
    angles, orders = 2 * np.pi * np.arange(12) / 12, np.arange(1, 41)[:, None]
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    survey = Survey(ring, [(1, 2, m, m + 1) for m in range(3, 8)] + [(1, 7, 2, 5)], is_body=True)
    # The sum over the wavenumbers k and the orders n, less that of a plane, which is 1/distance.
    k = np.geomspace(1e-3, 1e6, 2000)
    modes = 2 * ive(orders, k) / (k * (ive(orders - 1, k) + ive(orders + 1, k)))
    excess = np.trapezoid(modes - 1 / np.hypot(orders, k), k) / np.pi**2
    # What is left falls as 1/n, whose series is a logarithm.
    slow = 1 / (8 * np.pi)

    def potential(source, sensor):
        gap = np.linalg.norm(sensor - source)
        angle = 2 * np.arcsin(min(gap / 2, 1))
        images = 1 / np.abs(angle + 2 * np.pi * np.arange(-200, 201))
        rest = (excess - slow / orders[:, 0]) @ np.cos(orders[:, 0] * angle) - slow * np.log(gap)
        return images.sum() / (2 * np.pi) + rest

    assert 1 / Resistivity(survey).geometric_factors == pytest.approx(
        resistances(survey, potential), rel=0.01
    )


def test_a_coarse_mesh_of_a_slope_is_corrected_by_its_level_twin(monkeypatch):
    monkeypatch.setattr(ground, "_MANY_ELECTRODES", 0)
    plan = np.array([(i + 0.1 * (i % 3), j) for j in range(2) for i in range(4)])
    corners = 300.0 * np.array([(i, j) for i in np.linspace(-1, 1, 9) for j in (-1, 0.5, 1)])
    electrodes, surface = (np.column_stack([p, 0.05 * p[:, 0]]) for p in (plan, corners))
    survey = Survey(electrodes, [*dipole_dipole(4), (1, 2, 5, 6), (1, 5, 3, 7)], surface=surface)
    exact = resistances(survey, lambda p, q: 1 / (2 * np.pi * np.linalg.norm(p - q)))
    F = Resistivity(survey)
    misses = np.abs(1 / (np.array([F.geometric_factors, F._scales]) * exact) - 1).max(axis=1)
    assert misses[0] < min(0.005, misses[1] / 2)


def test_an_oblique_grid_gets_the_mesh_of_a_straight_one():
    grid = np.array([(i, j, 0.0) for j in range(2) for i in range(4)])
    turn = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])
    on_map = grid @ turn + [5e5, 6e6, 0]
    straight, oblique = (ground.mesh_ground(p, Terrain(p), 1.0) for p in (grid, on_map))
    assert len(oblique.cells) == pytest.approx(len(straight.cells), rel=0.1)
    assert KDTree(oblique.points).query(oblique.electrodes)[0].max() < 1e-6


def test_a_closed_bar_follows_ohms_law():
    bar = pl.box_mesh([[0, 0, 0], [10, 1, 1]], [20, 2, 2], cell_type="hexahedron")
    survey = Survey([(0, 0.5, 0.5), (10, 0.5, 0.5), (4, 0.5, 1), (6, 0.5, 1)], [(1, 2, 3, 4)])
    assert 1 / Resistivity(survey, mesh=bar).geometric_factors == pytest.approx(2.0, rel=1e-4)
    with pytest.raises(pl.InputError, match="closed body"):
        Resistivity(replace(survey, abmn=[(1, 0, 3, 4)]), mesh=bar)


@pytest.mark.parametrize("memory_share", [0.1, 0.0])
def test_the_derivatives_hold_with_the_jacobian_kept_or_not(memory_share, monkeypatch):
    monkeypatch.setattr(operator, "_MEMORY_SHARE", memory_share)
    hilly = replace(SMALL, electrodes=line(np.arange(7), 0.3 * np.sin(np.arange(7))))
    F = Resistivity(hilly, weights=np.arange(len(SMALL.abmn)), degree=1)
    x = np.sin(F.domain.layout.coordinates @ [1, 2])
    assert pl.check_derivative(F, x)
    at = F.tangent(x)
    # Scaling all resistivities scales all readings.
    assert at.derivative(np.ones(len(x))) == pytest.approx(1)
    assert (at.matrix is None) == (memory_share == 0)
    if at.matrix:
        assert at.matrix() @ x == pytest.approx(at.derivative(x))


def test_a_long_line_has_the_same_jacobian_in_groups_as_whole(monkeypatch):
    survey = Survey(line(np.arange(16)), [(a, 0, a + 1, a + 2) for a in range(1, 15)])
    whole = Resistivity(survey, degree=1)
    monkeypatch.setattr(response, "_SOURCES_A_GROUP", 3)
    split = Resistivity(survey, degree=1, mesh=whole.ground)
    assert len(split._groups) > len(whole._groups)
    x = np.sin(whole.domain.layout.coordinates[:, 0])
    assert split(x) == pytest.approx(whole(x))
    assert np.allclose(split.tangent(x).matrix(), whole.tangent(x).matrix(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_unit_of_length_does_not_matter(scale):
    first, second = (
        Resistivity(replace(SMALL, electrodes=size * SMALL.electrodes)) for size in (1, scale)
    )
    assert second.mesh_error == pytest.approx(first.mesh_error, abs=1e-4)


def test_wrong_signs_and_unusable_readings_are_dealt_with_and_named():
    true = 50 * resistances(SMALL, half_space)
    mesh = Resistivity(SMALL).ground

    def made(values, abmn=SMALL.abmn):
        return Resistivity(Survey(SMALL.electrodes, abmn, resistance=values), mesh=mesh)

    with pytest.warns(UserWarning, match=r"1 reading was left out for .* wrong sign.*no\. 3"):
        stray = made(true * np.where(np.arange(len(true)) == 2, -1, 1))
    assert np.isnan(stray.data[2]) and stray.codomain.dimension == len(true) - 1
    for values, word in ((-true, "reversed"), (np.abs(true), "no signs")):
        F = made(values)
        assert np.exp(F.data) == pytest.approx(50) and word in F.notes[0]
    F = made(np.append(true, [1.0, 1.0]), [*SMALL.abmn, (1, 2, 2, 3), (2, 0, 1, 3)])
    assert np.isnan(F.data[-2:]).all() and np.isfinite(F(F.start())).all()
    assert "at one place" in F.notes[0] and "nearly vanishes" in F.notes[1]


def test_the_errors_add_up():
    ones = np.ones(len(SMALL.abmn))
    survey = replace(SMALL, error=0.05 * ones, voltage=-0.01 * ones)
    F = Resistivity(survey, voltage_error=1e-4)
    assert F.noise_std == pytest.approx(0.06)
    F = Resistivity(survey, relative_error=0.02, voltage_error=1e-4, mesh=F.ground)
    assert F.noise_std == pytest.approx(0.03)
    F = Resistivity(survey, relative_error=0.02, mesh=F.ground)
    assert F.noise_std == pytest.approx(0.05) and "not used" in F.notes[0]
    with pytest.raises(pl.InputError, match="needs a column u"):
        Resistivity(SMALL, relative_error=0.02, voltage_error=1e-4)
    with pytest.raises(pl.InputError, match=r"0\.03 for 3%"):
        Resistivity(SMALL, relative_error=3)


def test_two_ranks_give_what_one_does():
    run_python(ROOT / "tests" / "programs" / "survey_ranks.py", ranks=2)


def test_a_smoothing_matrix_is_symmetric_even_in_its_zeros():
    # Right-angled cells, as under a level survey, give entries that are zero but for rounding.
    rows = sp.csr_array(np.array([[2, 1e-17, -1], [0, 2, -1], [-1, -1, 3]]))
    factoriser = Factoriser(rows, np.ones(3), 1, MPI.COMM_SELF)
    assert factoriser._product.isSymmetric(0.0)
    assert factoriser(np.ones(3, bool))(np.eye(3)) @ rows == pytest.approx(np.eye(3))
