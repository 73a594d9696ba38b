"""One factorisation serves every direct solve, with MUMPS and without it."""

import pdeland as pl
from pdeland.solvers.linear.direct.definite import Factoriser
from pdeland.solvers.linear.direct.factorisation import Factorisation
from pdeland.solvers.petsc_arrays import petsc_matrix

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from problems import model, unit_mesh
from surveys import line, wenner

MATRICES = {
    "definite": np.array([[4.0, -1, 0], [-1, 3, -1], [0, -1, 2]]),
    "symmetric": np.array([[4.0, -1, 0], [-1, -3, -1], [0, -1, 2]]),
    "general": np.array([[4.0, -2, 0], [-1, 3, 1], [0, -1, 2]]),
}
LOADS = np.array([[1.0, 0, 0], [0, 2, -1]])


@pytest.fixture(params=["mumps", "petsc"])
def package(request, monkeypatch):
    """The package that must do the work, with MUMPS hidden for PETSc's own."""

    class WithoutPackages(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda name: False)

    if request.param == "petsc":
        monkeypatch.setattr(PETSc, "Sys", WithoutPackages)
    elif not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("This PETSc has no MUMPS.")
    return request.param


def factorised(dense, structure, **options):
    matrix = petsc_matrix(sp.csr_array(dense), len(dense), MPI.COMM_SELF)
    factors = Factorisation(matrix, structure, "It is singular.", **options)
    return matrix, factors


@pytest.mark.parametrize("scale", [1.0, 1e-20])
@pytest.mark.parametrize("structure", MATRICES)
def test_solves_equal_dense_ones_in_any_units(package, structure, scale):
    dense = scale * MATRICES[structure]
    factors = factorised(dense, structure)[1]
    factors.set_up()
    assert factors.ksp.getPC().getFactorSolverType() == package
    solutions = LOADS @ np.linalg.inv(dense).T
    np.testing.assert_allclose(factors.solve(LOADS[1]), solutions[1])
    np.testing.assert_allclose(factors.solve_many(LOADS), solutions)
    np.testing.assert_allclose(factors.solve_many(sp.csr_array(LOADS)), solutions)
    if structure == "general":
        adjoints = LOADS @ np.linalg.inv(dense)
        np.testing.assert_allclose(factors.solve(LOADS[1], transpose=True), adjoints[1])
        np.testing.assert_allclose(factors.solve_many(LOADS, transpose=True), adjoints)


@pytest.mark.parametrize("structure", MATRICES)
def test_a_singular_matrix_is_an_error_and_the_next_entries_are_solved(package, structure):
    matrix, factors = factorised(np.ones((2, 2)), structure)
    with pytest.raises(pl.SolverError, match="It is singular"):
        factors.set_up()
    matrix.shift(1.0)
    factors.set_up()
    np.testing.assert_allclose(factors.solve(np.array([3.0, 3.0])), 1)


def test_an_error_of_petsc_becomes_ours():
    factors = factorised(np.array([[0.0, 1], [1, 0]]), "general", by_mumps=False)[1]
    with pytest.raises(pl.SolverError, match="missing diagonal"):
        factors.set_up()


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="This PETSc has no MUMPS.")
def test_the_controls_of_mumps_outlast_a_new_pattern():
    matrix, factors = factorised(MATRICES["general"], "general", room=150, minimum_fill=True)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    for _ in range(2):
        factors.set_up()
        factor = factors.ksp.getPC().getFactorMatrix()
        assert (factor.getMumpsIcntl(14), factor.getMumpsIcntl(7)) == (150, 2)
        matrix.setValue(0, 2, 1.0)
        matrix.assemble()


def test_a_pde_is_solved_by_either_package(package):
    F = model("advection", unit_mesh(36), observation="points").F
    at = F.tangent(F.start())
    blocks = at.adjoints(np.eye(30))
    assert (
        F.residual.jacobian._solver._factored._backend.ksp.getPC().getFactorSolverType() == package
    )
    fresh = model("advection", unit_mesh(36), observation="points").F
    by_multigrid = fresh.tangent(fresh.start()).adjoint(np.eye(30)[29])
    assert np.abs(blocks[29] - by_multigrid).max() < 1e-9 * np.abs(by_multigrid).max()


def test_a_penalty_is_inverted_by_either_package(package):
    rows = sp.csr_array(sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(4000, 4000)))
    loads = np.random.default_rng(0).normal(size=(2, 4000))
    solve = Factoriser(rows, np.ones(4000), 1, MPI.COMM_SELF)(np.ones(4000, bool))
    np.testing.assert_allclose(solve(loads) @ rows, loads, atol=1e-12)


def test_a_survey_is_modelled_by_either_package(package):
    assert pl.Resistivity(pl.Survey(line(np.arange(7)), wenner(7))).mesh_error < 0.01
