"""Tanks from a few numbers, files of voltages, and difference imaging."""

from types import SimpleNamespace

import pdeland as pl

import numpy as np
import pytest
import scipy.io
from dolfinx import fem
from problems import field

ADJACENT = np.eye(16) - np.roll(np.eye(16), 1, axis=1)
POINTS = np.random.default_rng(0).uniform(-0.7, 0.7, (4000, 2))


def model_on(tank, sigma=1.0, element=("P", 1), injections=ADJACENT, z=0.01):
    conductivity = field(fem.functionspace(tank.mesh, element), sigma)
    electrodes = [tank.ds(name) for name in tank.boundaries]
    return pl.Tomography(conductivity, electrodes, injections, ADJACENT, contact_impedance=z)


def test_electrodes_stand_where_they_are_asked_for():
    tank = pl.tank_mesh(2, 8, 0.3, first=45, clockwise=True, height=1, rings=[[0.6, 1], [0, 0.2]])
    body = model_on(tank)._body
    turn = 2 * np.exp(1j * np.radians(45 - 45 * np.arange(16)))
    expected = np.column_stack([turn.real, turn.imag, np.repeat([0.8, 0.1], 8)])
    np.testing.assert_allclose(body.outlines()[0], expected, atol=5e-3)
    np.testing.assert_allclose(body.areas, np.repeat([0.12, 0.06], 8), rtol=1e-3)
    assert tank.describe()["exterior"]["measure"] == pytest.approx(12 * np.pi, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 25}, "same unit"),
        ({"rings": [[0, 1]]}, "height"),
        ({"height": 1, "rings": [[0, 0.5], [0.4, 1]]}, "gaps"),
        ({"cell_size": 1e-7}, "fewer cells"),
    ],
)
def test_bad_tanks(options, message):
    with pytest.raises(pl.InputError, match=message):
        pl.tank_mesh(**{"radius": 0.14, "electrodes": 16, "width": 0.025} | options)


VOLTAGES = np.random.default_rng(0).normal(size=(5, 16)).round(4)


def rows_of(matrix, before=lambda k: ""):
    return "".join(before(k) + ",".join(map(str, row)) + "\n" for k, row in enumerate(matrix, 1))


@pytest.mark.parametrize(
    "text",
    [
        rows_of(VOLTAGES),
        rows_of(VOLTAGES.T),
        rows_of(VOLTAGES.reshape(-1, 1)),
        rows_of(VOLTAGES).replace(",", ";").replace(".", ","),
        rows_of(VOLTAGES, lambda k: f"injection {k},"),
        rows_of([range(16)], lambda k: ",") + rows_of(VOLTAGES, lambda k: f"{k - 1},"),
        rows_of([[f"m{k}" for k in range(16)]], lambda k: "n,") + rows_of(VOLTAGES, "{},".format),
    ],
)
def test_tables_of_voltages(text, tmp_path):
    (tmp_path / "u.csv").write_text(text)
    assert np.array_equal(pl.read_voltages(tmp_path / "u.csv", shape=(5, 16)).readings, VOLTAGES)


def test_a_lone_row_of_voltages_is_no_heading(tmp_path):
    (tmp_path / "u.csv").write_text("1,2,3,4\n")
    assert pl.read_voltages(tmp_path / "u.csv").readings.tolist() == [[1, 2, 3, 4]]


def test_voltages_must_fit_their_measurement_patterns_even_without_currents(tmp_path):
    np.savez(tmp_path / "u.npz", U=VOLTAGES, Mpat=ADJACENT)
    assert np.array_equal(pl.read_voltages(tmp_path / "u.npz").readings, VOLTAGES)
    np.savez(tmp_path / "u.npz", U=VOLTAGES, Mpat=ADJACENT[:15])
    with pytest.raises(pl.InputError, match="15 measurements"):
        pl.read_voltages(tmp_path / "u.npz")


@pytest.mark.parametrize("count", [5, 16])
def test_matlab_files_have_a_column_for_each_injection(count, tmp_path):
    voltages, path = np.random.default_rng(0).normal(size=(count, 16)), tmp_path / "u.mat"
    currents = np.where(np.arange(16) == 0, np.nan, ADJACENT[:count])
    for stored in (voltages.T, voltages.reshape(-1, 1)):
        scipy.io.savemat(path, {"Uel": stored, "CurrentPattern": currents.T, "Mpat": ADJACENT.T})
        frame, whole = pl.read_voltages(path), ADJACENT[:count, 0] == 0
        assert np.array_equal(frame.readings[whole], voltages[whole])
        assert np.array_equal(frame.injections[whole], ADJACENT[:count][whole])
        assert np.isnan(frame.readings[~whole]).all()


@pytest.fixture(scope="module")
def tank():
    """A finer tank than the model's, with unequal gains and contacts, and noise."""
    generator, fine = np.random.default_rng(0), pl.tank_mesh(1, 16, 0.2, cell_size=0.04)
    injections = np.vstack([ADJACENT, np.eye(16)[:8] - np.eye(16)[8:]])
    z, gains = generator.uniform(0.2, 0.6, 16), generator.normal(0, 0.01, 16)
    truth = model_on(fine, element=("DG", 0), injections=injections, z=z).with_patterns(injections)

    def measure(sigma):
        voltages = truth(field(truth.domain.function_space, sigma))
        voltages -= voltages[injections < 0][:, None]
        return (voltages * (1 + gains) + generator.normal(0, 2e-3, voltages.shape)) @ ADJACENT.T

    model = model_on(pl.tank_mesh(1, 16, 0.2, cell_size=0.08), injections=injections)
    imaging = pl.DifferenceImaging(model, measure(0.05))
    exact = model_on(fine, injections=injections)
    return SimpleNamespace(
        measure=measure, model=model, exact=exact, imaging=imaging, z=z, gains=gains
    )


def two_objects(x):
    metal, plastic = np.hypot(x[0] - 0.4, x[1]) < 0.25, np.hypot(x[0] + 0.3, x[1] - 0.4) < 0.2
    return 0.051 * np.where(metal, 50, np.where(plastic, 0.01, 1))


def test_the_reference_gives_background_contacts_and_gains(tank):
    # On the coarser mesh, the contacts would take up the error of its elements too.
    found = pl.DifferenceImaging(tank.exact, tank.measure(0.05)).calibrated
    np.testing.assert_allclose(found.background.x.array, 0.05, rtol=0.02)
    np.testing.assert_allclose(found.contact_impedance, tank.z, atol=0.04)
    assert np.std(found.gains - tank.gains) < 0.3 * np.std(tank.gains) and not found.faulty


def test_objects_are_found_and_the_noise_is_estimated_despite_a_drift(tank):
    readings = tank.measure(two_objects)
    readings[3, :5] = np.nan
    image, space = tank.imaging.image(readings), tank.model.domain
    assert image.result.status == "converged"
    # The change has the noise of two measurements, each of two voltages.
    assert image.frame.noise_std == pytest.approx(2 * 2e-3, rel=0.3)
    sigma = field(space.function_space, two_objects).x.array
    filling = (sigma - 0.05) / (sigma + 0.05)
    assert space.distance(image.filling, filling) < 0.5 * space.norm(filling)
    np.testing.assert_allclose(np.median(image.conductivity.x.array), 0.05, rtol=0.02)
    bars, found = image.result.uncertainty(), image.conductivity.x.array
    assert (bars.lower.x.array <= found).all() and (found <= bars.upper.x.array).all()


def test_noise_and_drift_alone_give_no_image(tank):
    for _ in range(3):
        image = tank.imaging.image(tank.measure(0.051))
        assert not image.filling.x.array.any()
    assert not tank.imaging.objects(image).at(POINTS).any()


@pytest.mark.parametrize("iterations", [2, None])
def test_outlines_are_fitted_even_from_an_unfinished_image(tank, iterations):
    image = tank.imaging.image(tank.measure(two_objects), max_iterations=iterations)
    objects, truth = tank.imaging.objects(image), np.sign(two_objects(POINTS.T) - 0.051)
    assert np.count_nonzero(objects.at(POINTS) != truth) < 0.25 * np.count_nonzero(truth)
    assert objects.misfit < 1


def test_bounds_hold_and_must_allow_the_background(tank):
    readings = tank.measure(two_objects)
    sigma = tank.imaging.image(readings, upper=0.1, max_iterations=8).conductivity.x.array
    assert sigma.max() == pytest.approx(0.1)
    with pytest.raises(pl.InputError, match="excludes the background"):
        tank.imaging.image(readings, lower=1.0)


def test_a_reference_of_another_body_is_refused(tank):
    reference = tank.measure(0.05)
    for wrong, message in [(reference[::-1], "does not look"), (-reference, "opposite sign")]:
        with pytest.raises(pl.InputError, match=message):
            pl.DifferenceImaging(tank.model, wrong)
