"""Blocks of derivatives and adjoints equal single ones, whichever solver the cost model picks."""

import pdeland as pl
from pdeland.operators.base import Accuracy
from pdeland.operators.stationary.sensor_fields import SensorFields
from pdeland.solvers.assembly.cell_tensor import _factors
from pdeland.solvers.linear.cost_model import CostModel
from pdeland.solvers.linear.linear_solver import LinearSolver

import numpy as np
import pytest
from bodies import block_gap, dense_gap, neumann
from problems import experiments, jittered, model, sensors, unit_mesh
from reference import gap_to_plain


@pytest.mark.parametrize(("name", "cells"), [("reaction", 36), ("advection", 6), ("advection", 36)])
def test_blocks_equal_single_solves_and_are_never_stale(name, cells):
    p = model(name, unit_mesh(cells), observation="points")
    assert block_gap(p.F) < 1e-9
    p.k.value = 1.3
    assert block_gap(p.F) < 1e-9


def test_blocks_pass_through_a_system_and_a_null_space():
    operators, _ = experiments(unit_mesh(5), 3)
    assert block_gap(pl.System(operators)) < 1e-9
    p = neumann(unit_mesh(36), nullspace="balance")
    p.wind.value = 2.0, -1.0
    assert block_gap(p.F) < 1e-9


def test_a_factorisation_takes_over_only_where_it_pays_and_fits(monkeypatch):
    def run(count):
        p = model("reaction", unit_mesh(100), observation="points")
        at = p.F.tangent(p.F.start(), Accuracy(1e-9, 1e-5))
        solver = p.F.residual.jacobian._solver
        before = solver.cycles
        return at.adjoints(np.eye(30)[:count]), solver.cycles - before

    (_, few), (exact, many) = run(2), run(30)
    monkeypatch.setattr(CostModel, "MOST_ENTRIES", 0)
    inexact, cycles = run(30)
    assert many < few < cycles / 10
    assert np.abs(inexact - exact).max() < 1e-4 * np.abs(exact).max()


@pytest.mark.parametrize("name", ["exp diffusion", "half"])
def test_the_dense_jacobian_equals_the_derivative(name, monkeypatch):
    if name == "half":
        name = "reaction"
        monkeypatch.setattr("pdeland.solvers.assembly.parameter_tensor._LARGEST_WHOLE", 0)
    assert dense_gap(name, unit_mesh(5)) < 1e-10


def test_a_dense_jacobian_takes_a_solve_for_each_sensor_and_is_offered_only_if_that_pays(
    monkeypatch,
):
    def matrix(count, points):
        F = pl.System(experiments(unit_mesh(5), count, points)[0])
        return F.tangent(F.start()).matrix

    solved, solve_many = [], LinearSolver.solve_many

    def counted(self, loads, **options):
        solved.append(len(loads))
        return solve_many(self, loads, **options)

    monkeypatch.setattr(LinearSolver, "solve_many", counted)
    assert matrix(3, sensors(30))().shape == (90, 36)
    assert solved == [30]
    assert matrix(2, sensors(30)) is matrix(3, None) is None
    monkeypatch.setattr(SensorFields, "MOST_ENTRIES", 90 * 36)
    assert matrix(3, sensors(30)) is None


@pytest.mark.parametrize(
    ("name", "is_factored"), [("reaction", True), ("diffusion", True), ("robin", False)]
)
def test_the_tensor_by_cells_gives_what_plain_assembly_does(name, is_factored, monkeypatch):
    monkeypatch.setattr("pdeland.solvers.assembly.parameter_tensor._FEWEST_FACTORED", 0)
    p = model(name, jittered(unit_mesh(9), 0.03))
    assert gap_to_plain(p) < 1e-11
    assert p.F.residual.is_split
    assert p.F.residual.jacobian.blocks[0, 0].tensor._may_factor == is_factored
    assert pl.check_derivative(p.F).adjoint_error < 1e-11


def test_one_cell_of_another_kind_keeps_the_sparse_tensor():
    slices = [np.outer(np.arange(5000.0), np.arange(9.0) ** k) for k in (1, 2)]
    shapes, mixing, reference = _factors(slices)
    np.testing.assert_allclose(
        np.einsum("cr,qk,rqm->kcm", shapes, mixing, reference), slices, atol=1e-8
    )
    slices[1][4999, 0] += 1e-6
    assert _factors(slices) is None
