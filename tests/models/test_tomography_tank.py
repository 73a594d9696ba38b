"""The water tank's demo, on simulated and on measured data."""

import pdeland as pl

import numpy as np
import pytest
import scipy.io
from launch import ROOT, last_json, run_python
from scipy.ndimage import gaussian_filter
from tank.geometry import LEVELS, challenge_patterns, kept_readings, pixel_centres
from tank.imaging import Imager
from tank.measurement import read_measurement, read_truth
from tank.score import score

DEMO = ROOT / "demos/tomography.py"


def disc(centre, radius):
    return np.abs(pixel_centres() - centre) < radius


def save(path, **changes):
    injections, measurements = challenge_patterns()
    contents = {"Inj": injections.T, "Mpat": measurements.T, "Uel": np.ones((2356, 1))} | changes
    scipy.io.savemat(path, {name: value for name, value in contents.items() if value is not None})
    return path


def test_levels_keep_the_published_numbers_of_readings():
    counts = [kept_readings(*challenge_patterns(), level).sum() for level in LEVELS]
    assert counts == [2356, 1624, 1404, 1200, 1012, 630, 513]


def test_score_follows_its_definition():
    truth, image = disc(0.03, 0.03) + 2 * disc(-0.05j, 0.02), disc(0.04, 0.025) * 1

    def mean(a):
        blurred = [
            gaussian_filter(b, 80, mode="constant", radius=160) for b in (1.0 * a, 1.0 + 0 * a)
        ]
        return blurred[0] / blurred[1]

    def ssim(a, b):
        m, n = mean(a), mean(b)
        top = (2 * m * n + 1e-4) * (2 * (mean(a * b) - m * n) + 9e-4)
        return np.mean(top / (m**2 + n**2 + 1e-4) / (mean(a) - m**2 + mean(b) - n**2 + 9e-4))

    assert score(truth, truth) == pytest.approx(1)
    expected = np.mean([ssim(image == kind, truth == kind) for kind in (1, 2)])
    assert score(image, truth) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Uel": None}, "needs a real array Uel"),
        ({"Uel": np.ones(100)}, "needs 2356 values"),
        ({"Uel": np.full(2356, np.nan)}, "no usable reading"),
        ({"Inj": np.ones((16, 76))}, "32 rows"),
        ({"Inj": challenge_patterns()[0][::-1].T}, "other injections"),
    ],
)
def test_bad_files(tmp_path, changes, message):
    reference = read_measurement(save(tmp_path / "ref.mat"))
    with pytest.raises(pl.InputError, match=message):
        read_measurement(save(tmp_path / "a.mat", **changes)).require_patterns_of(reference, "a")


def test_bad_input_gives_one_message_on_two_ranks(tmp_path):
    (tmp_path / "a.mat").write_text("1,2,3")
    files = "--reference", save(tmp_path / "ref.mat"), "--data", tmp_path / "a.mat"
    done = run_python(DEMO, *files, ranks=2, status=2)
    assert done.stderr.count("not a MATLAB file") == 1 and "Traceback" not in done.stderr


def test_simulated_tank_needs_no_files(tmp_path):
    report = last_json(run_python(DEMO, "--json", cwd=tmp_path))
    assert report["score"] > 0.75
    assert np.load(tmp_path / "results/tomography/simulated.npy").shape == (256, 256)
    assert (tmp_path / "results/tomography/simulated.png").stat().st_size


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/ktc2023"


@pytest.fixture(scope="module")
def imager(folder):
    return Imager(read_measurement(folder / "ref.mat"))


def test_reference_is_explained_and_shows_no_object(folder, imager):
    assert imager.calibrated.misfit < 0.002
    assert imager.calibrated.faulty == [31]
    assert not imager.image(read_measurement(folder / "ref.mat")).classes.any()


@pytest.fixture(scope="module")
def classes(folder, imager):
    """The images of some targets, by their number and level."""
    return {
        (k, level): imager.image(read_measurement(folder / f"data{k}.mat").at_level(level)).classes
        for k, level in [(1, 7), (2, 3), (3, 6), (4, 1)]
    }


def test_scores_on_the_measured_targets(folder, classes):
    for (k, _), image in classes.items():
        assert score(image, read_truth(folder / f"true{k}.mat")) > 0.9


def test_files_with_nan_give_the_same_image_on_two_ranks(folder, classes, tmp_path):
    paths = {(k, level): tmp_path / f"{k}.mat" for k, level in [(2, 3), (3, 6)]}
    for (k, level), path in paths.items():
        masked = read_measurement(folder / f"data{k}.mat").at_level(level)
        currents = np.where(np.arange(32) < 2 * (level - 1), np.nan, masked.injections)
        save(path, Inj=currents.T, Uel=masked.readings.reshape(-1, 1))
    files = "--reference", folder / "ref.mat", "--data", *paths.values()
    run_python(DEMO, *files, "--out", tmp_path, ranks=2)
    for key, path in paths.items():
        np.testing.assert_array_equal(np.load(path.with_suffix(".npy")), classes[key])
