"""Plain DOLFINx: full assembly and direct solves, against which the fast path is compared."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from mpi4py import MPI

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def plain_state_and_gradient(problem, w, degree):
    """Return the owned entries of u, and of the assembled derivative of ∫ u w in x."""
    space = problem.u.function_space
    u, p, v = problem.u.copy(), fem.Function(space), ufl.TestFunction(space)
    form = ufl.replace(problem.form, {problem.u: u})
    # One rule for the form and its derivatives, as non-polynomial terms need.
    degree = degree or ufl.algorithms.estimate_total_polynomial_degree(
        ufl.algorithms.expand_derivatives(form)
    )
    form = ufl.Form(
        [i.reconstruct(metadata={"quadrature_degree": degree}) for i in form.integrals()]
    )
    shared = {"petsc_options_prefix": "plain_"}
    newton = {
        "snes_rtol": 1e-13,
        "snes_atol": 1e-13,
        "snes_stol": 1e-13,
        "snes_error_if_not_converged": True,
    }
    NonlinearProblem(form, u, bcs=problem.bcs, petsc_options=DIRECT | newton, **shared).solve()
    zero = [fem.dirichletbc(0.0, bc.dof_indices()[0].copy(), space) for bc in problem.bcs]
    transposed = ufl.adjoint(ufl.derivative(form, u))
    LinearProblem(
        transposed, -w * v * ufl.dx, u=p, bcs=zero, petsc_options=DIRECT, **shared
    ).solve()
    derivative = ufl.derivative(
        ufl.replace(form, {v: p}), problem.x, ufl.TestFunction(problem.x.function_space)
    )
    gradient = fem.assemble_vector(fem.form(derivative))
    gradient.scatter_reverse(la.InsertMode.add)
    return u.x.array[: problem.F.codomain.size], gradient.array[: problem.F.domain.size]


def plain_newton(form, u, bcs):
    """Return the local array of the solution, from full Newton steps that start at `u`."""
    solution = u.copy()
    newton = {
        "snes_rtol": 1e-12,
        "snes_linesearch_type": "none",
        "snes_divergence_tolerance": 1e30,
        "snes_error_if_not_converged": True,
    }
    options = {"petsc_options": DIRECT | newton, "petsc_options_prefix": "plain_"}
    NonlinearProblem(ufl.replace(form, {u: solution}), solution, bcs=bcs, **options).solve()
    return solution.x.array


def plain_defect(forms, u, solution, bcs=()):
    """Return the size of the forms' assembled sum at a solution, over its size at 0."""
    # -O0 compiles faster.
    compiled = fem.form(forms, jit_options={"cffi_extra_compile_args": ["-O0"]})
    sizes, kept = [], u.x.array.copy()
    for values in (solution.x.array, 0):
        u.x.array[:] = values
        vector = fem.create_vector(u.function_space)
        for form in compiled:
            fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            bc.set(vector.array, alpha=0)
        sizes.append(la.norm(vector))
    u.x.array[:] = kept
    return sizes[0] / sizes[1]


def relative_gap(a, b):
    largest = [MPI.COMM_WORLD.allreduce(np.abs(v).max(initial=0), op=MPI.MAX) for v in (a - b, b)]
    return largest[0] / largest[1]


def gap_to_plain(problem, degree=None):
    """The larger of the relative differences in the state and in the gradient."""
    F, w = problem.F, problem.boundary
    at = F.linearize(problem.x)
    state, gradient = plain_state_and_gradient(problem, w, degree)
    ours = F.domain.array(at.adjoint(w)) * F.domain.weights
    return max(relative_gap(F.codomain.array(at.value), state), relative_gap(ours, gradient))
