import json
import shutil
import signal
import zipfile

import pdeland as pl

import numpy as np
import pytest
from launch import ROOT
from problems import coefficient_problem, unit_mesh


def run(checkpoint=None, scale=1.0, **options):
    """A blurred step on 24 points. The stored checkpoint of format 1 is from this run."""
    grid = np.linspace(0, 1, 24)
    blur = np.exp(-40 * (grid[:, None] - grid) ** 2)
    data = blur @ (np.abs(grid - 0.4) < 0.2) + 0.01 * np.sin(1000 * grid)
    settings = {
        "noise_level": 0.04,
        "penalty": pl.Box(lower=0),
        "step": pl.SubspaceStep(memory=4),
    }
    return pl.landweber(
        pl.MatrixOperator(blur), scale * data, checkpoint=checkpoint, **settings | options
    )


@pytest.fixture
def saved(tmp_path):
    run(pl.Checkpoint(tmp_path / "run.zip"), max_iterations=3)
    return tmp_path / "run.zip"


def assert_resumes(path):
    seen = []
    resumed = run(pl.Checkpoint(path, resume=True), callback=lambda at: seen.append(at.iteration))
    whole = run()
    assert seen[0] == 3 and resumed.iterations == whole.iterations > 5
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-7)


def test_a_run_resumes_where_it_stopped(saved):
    assert_resumes(saved)


def test_format_1_still_loads(tmp_path):
    assert_resumes(shutil.copy(ROOT / "tests/fixtures/checkpoint-format-1.zip", tmp_path))


def test_sigterm_saves_a_pde_run_and_raises(tmp_path, monkeypatch):
    monkeypatch.setattr("pdeland.checkpoints.checkpoint._KEYS_IN_PIECE", 50)
    F, truth = coefficient_problem(unit_mesh(12))
    data, path = pl.add_noise(F.codomain, F(truth), 1e-4), tmp_path / "new/run.zip"
    options = {"noise_level": 1e-4, "penalty": pl.TotalVariation(lower=0)}
    handler = signal.getsignal(signal.SIGTERM)

    def terminate(iterate):
        if iterate.iteration == 2:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(pl.Interrupted) as stop:
        pl.landweber(F, data, checkpoint=pl.Checkpoint(path), callback=terminate, **options)
    assert stop.value.result.iterations == 3
    assert signal.getsignal(signal.SIGTERM) == handler
    resumed = pl.landweber(F, data, checkpoint=pl.Checkpoint(path, resume=True), **options)
    whole = pl.landweber(F, data, **options)
    np.testing.assert_allclose(resumed.x.x.array, whole.x.x.array, atol=1e-7)


def test_a_checkpoint_is_not_overwritten_unasked(saved):
    before = saved.read_bytes()
    with pytest.raises(pl.InputError, match="resume=True"):
        run(pl.Checkpoint(saved))
    assert saved.read_bytes() == before
    assert run(pl.Checkpoint(saved, overwrite=True), scale=1.1).status == "converged"


@pytest.mark.parametrize(
    ("change", "aspect"),
    [
        ({"scale": 1 + 1e-6}, "data"),
        ({"penalty": pl.Box(lower=-1)}, "penalty"),
        ({"step": "adaptive"}, "step"),
        ({"tau": 1.2}, "tau"),
        ({"x0": np.ones(24)}, "start"),
    ],
)
def test_another_problem_is_refused_by_name(saved, change, aspect):
    with pytest.raises(pl.InputError, match=f"differs in the [^.]*{aspect}"):
        run(pl.Checkpoint(saved, resume=True), **change)


def test_rounding_is_not_another_problem(saved):
    assert run(pl.Checkpoint(saved, resume=True), scale=1 + 1e-12).status == "converged"


def test_damage_is_a_clear_error(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"\x93NUMPY") + 150] ^= 1
    for content in (b"", whole[: len(whole) // 2], whole[:-5], bytes(flipped)):
        saved.write_bytes(content)
        with pytest.raises(pl.InputError, match="truncated, corrupt"):
            run(pl.Checkpoint(saved, resume=True))


def test_a_newer_format_is_a_clear_error(saved):
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": 2}))
    with pytest.raises(pl.InputError, match=r"format 2.*Upgrade"):
        run(pl.Checkpoint(saved, resume=True))


def test_an_unwritable_path_fails_before_the_first_step(saved):
    seen = []
    with pytest.raises(pl.InputError, match="cannot be written"):
        run(pl.Checkpoint(saved / "below-a-file"), callback=seen.append)
    assert not seen
