"""The manual's worked problems do what it says of them."""

import re
import runpy

import numpy as np
import pytest
from command import solve, table, write_problem
from launch import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def solved(name, folder, *overrides):
    (text,) = [own for own in blocks("worked-problems.md", "toml") if own.startswith(f"# {name}.")]
    run = solve(write_problem(folder, text), *overrides)
    assert run.grade == "good"
    return run


def test_two_fields_from_absorbed_light(tmp_path):
    run = solved("light", tmp_path, "report.error_bars=false")
    assert run.unknowns["a"]["error"] < 0.03 and run.unknowns["c"]["error"] < 0.01
    c = table(run.folder / "solution-c.csv")
    assert np.hypot(c["x"] - 0.65, c["y"] - 0.4)[c["value"].argmax()] < 0.07


def test_a_conductivity_and_a_heat_transfer_number(tmp_path):
    run = solved("cooled", tmp_path)
    h = run.numbers["h"]
    assert h["value"] == pytest.approx(3, rel=0.03) and abs(h["value"] - 3) < 3 * h["std"] < 0.06
    assert "h = 3.0" in run.out and run.error < 0.04


def test_a_flux_from_two_thermocouples(tmp_path):
    run = solved("flux", tmp_path)
    truth = 8e4 * np.exp(-(((run.solution["t"] - 50) / 15) ** 2))
    assert np.linalg.norm(run.values - truth) < 0.04 * np.linalg.norm(truth)
    bars = table(run.folder / "uncertainty.csv")
    assert np.mean((bars["lower"] <= truth) & (truth <= bars["upper"])) > 0.85


def test_a_stiff_inclusion_from_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "camera.py").write_text(*blocks("elasticity.md", "python"))
    runpy.run_path("camera.py")
    run = solve(write_problem(tmp_path, *blocks("elasticity.md", "toml"), simulate=False))
    distance = np.hypot(run.solution["x"] - 0.4, run.solution["y"] - 0.6)
    assert run.values[distance > 0.25].mean() == pytest.approx(10, rel=0.03)
    assert run.values[distance < 0.13].mean() == pytest.approx(40, rel=0.2)
