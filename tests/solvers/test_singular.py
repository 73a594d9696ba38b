"""A problem without a unique solution is refused on every path, even if its load fits."""

import pdeland as pl

import numpy as np
import pytest
import ufl
from bodies import body, cavity, clamp, gap, neumann, pivot, rollers, two_squares
from dolfinx import fem
from problems import dirichlet, field, jittered, left, unit_mesh


def held(space):
    return [dirichlet(space, 0.0, left)]


SINGULAR = {
    "slide": lambda: body(unit_mesh(24), bcs=rollers),
    "rotation": lambda: body(unit_mesh(24), bcs=pivot),
    "slide in 3-D": lambda: body(unit_mesh(7, "tetrahedron"), bcs=rollers),
    "loose body": lambda: body(two_squares(30), bcs=clamp),
    "loose conductor": lambda: neumann(two_squares(42), bcs=held),
    "neumann": lambda: neumann(jittered(unit_mesh(36), 0.03)),
    "own solver": lambda: neumann(two_squares(12), bcs=held, petsc_options={"pc_type": "jacobi"}),
    "pressure": lambda: cavity(
        unit_mesh(4), petsc_options={"ksp_type": "minres", "pc_type": "none"}
    ),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_problems_are_refused_with_the_remedy(name):
    p = SINGULAR[name]()
    for _ in range(2):
        with pytest.raises(pl.SolverError, match=r"singular.*nullspace"):
            p.F(p.a)


@pytest.mark.parametrize("is_whole", [True, False])
def test_a_matrix_that_becomes_singular_under_an_old_preconditioner(is_whole):
    p = neumann(unit_mesh(36)) if is_whole else neumann(two_squares(42), bcs=held)
    p.c.value = 1.0
    p.F(p.a)
    p.c.value = 0.0
    with pytest.raises(pl.SolverError, match="singular"):
        p.F(p.a)
    p.c.value = 1e-4  # Nearly singular is not singular.
    shift = (0.5, 0.5) if is_whole else (0, 5 / 6)
    assert gap(p.F(p.a), lambda x: x[0] - np.where(x[0] < 0.5, *shift)) < 1e-4


def test_a_null_space_that_is_no_rigid_motion():
    space = fem.functionspace(unit_mesh(36, "quadrilateral"), ("P", 1))
    u, v, a = fem.Function(space), ufl.TestFunction(space), field(space, 1.0)
    form = (a * u.dx(0) - 1) * v.dx(0) * ufl.dx  # Any function of x₁ may be added.
    bcs = [dirichlet(space, field(space, lambda x: x[0]), lambda x: np.isclose(x[1], 0))]
    with pytest.raises(pl.SolverError, match="singular"):
        pl.PDEOperator(form, u, a, bcs=bcs)(a)
