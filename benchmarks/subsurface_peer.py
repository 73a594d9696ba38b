"""hIPPYlib's side of subsurface.py, which runs it in an environment of its own.

    python subsurface_peer.py GIVEN.npz OUT.npz

GIVEN.npz has the seeds and the mesh's divisions. For each seed, OUT.npz gets a truth from the
prior, its readings, and what hIPPYlib makes of them.
"""

import math
import sys
import time
from typing import Any

import dolfin
import hippylib as hp
import numpy as np

SENSORS, NOISE_SHARE = 50, 0.01
SENSOR_CORNERS = (0.1, 0.1), (0.9, 0.5)
GAMMA, DELTA, THETAS, ALPHA = 0.1, 0.5, (2.0, 0.5), math.pi / 4
OVERSAMPLING = 10


def true_prior(space: Any) -> Any:
    anisotropy = dolfin.CompiledExpression(hp.ExpressionModule.AnisTensor2D(), degree=1)
    anisotropy.set(*THETAS, ALPHA)
    # On a mesh this small, factorising is faster than the default multigrid.
    return hp.BiLaplacianPrior(space, GAMMA, DELTA, anisotropy, robin_bc=True, solver_type="lu")


def flow(mesh: Any) -> Any:
    heads, fields = (dolfin.FunctionSpace(mesh, "P", degree) for degree in (2, 1))

    def residual(u: Any, m: Any, v: Any) -> Any:
        # hIPPYlib splits the form into two sides, so it needs a load even if that is zero.
        stiffness = dolfin.exp(m) * dolfin.dot(dolfin.grad(u), dolfin.grad(v))
        return (stiffness - dolfin.Constant(0) * v) * dolfin.dx

    def fixed(value: float, height: float) -> Any:
        return dolfin.DirichletBC(heads, value, lambda x, _: dolfin.near(x[1], height))

    bcs, homogeneous = [fixed(0.0, 0), fixed(1.0, 1)], [fixed(0.0, 0), fixed(0.0, 1)]
    spaces = [heads, fields, heads]
    return hp.PDEVariationalProblem(spaces, residual, bcs, homogeneous, is_fwd_linear=True)


def simulate(mesh: Any, seed: int) -> dict[str, Any]:
    generator, pde = np.random.default_rng(seed), flow(mesh)
    prior, white = true_prior(pde.Vh[hp.PARAMETER]), dolfin.Vector()
    prior.init_vector(white, "noise")
    white[:] = generator.standard_normal(white.size())
    truth, heads = pde.generate_parameter(), pde.generate_state()
    prior.sample(white, truth)
    pde.solveFwd(heads, [heads, truth, None])
    sensors = generator.uniform(*SENSOR_CORNERS, (SENSORS, 2))
    exact = (hp.assemblePointwiseObservation(pde.Vh[hp.STATE], sensors) * heads).get_local()
    noise_std = NOISE_SHARE * np.abs(exact).max()
    return {
        "nodes": pde.Vh[hp.PARAMETER].tabulate_dof_coordinates(),
        "centres": mesh.coordinates()[mesh.cells()].mean(axis=1),
        "truth": truth.get_local(),
        "sensors": sensors,
        "exact": exact,
        "data": exact + noise_std * generator.standard_normal(SENSORS),
        "noise_std": noise_std,
    }


def most_probable(model: Any) -> list[Any]:
    settings = hp.ReducedSpaceNewtonCG_ParameterList()
    settings["max_iter"], settings["print_level"] = 50, -1
    solver = hp.ReducedSpaceNewtonCG(model, settings)
    point = solver.solve([None, model.prior.mean.copy(), None])
    if not solver.converged:
        sys.exit(f"Newton-CG did not converge: {solver.termination_reasons[solver.reason]}")
    return point


def variance(model: Any, point: list[Any], seed: int) -> np.ndarray:
    """Return the Laplace approximation's, which loses nothing to the low rank.

    The Gauss-Newton Hessian of the misfit has no more rank than there are sensors.
    """
    model.setPointForHessianEvaluations(point, gauss_newton_approx=True)
    hessian, prior = hp.ReducedHessian(model, misfit_only=True), model.prior
    probes = hp.MultiVector(point[hp.PARAMETER], SENSORS + OVERSAMPLING)
    hp.Random(seed=seed + 1).normal(1.0, probes)
    values, vectors = hp.doublePassG(hessian, prior.R, prior.Rsolver, probes, SENSORS)
    posterior = hp.GaussianLRPosterior(prior, values, vectors)
    return posterior.pointwise_variance(method="Exact")[0].get_local()


def invert(mesh: Any, draw: dict[str, Any], seed: int) -> dict[str, Any]:
    start, pde = time.process_time(), flow(mesh)
    observation = hp.assemblePointwiseObservation(pde.Vh[hp.STATE], draw["sensors"])
    misfit = hp.DiscreteStateObservation(observation, noise_variance=draw["noise_std"] ** 2)
    misfit.d[:] = draw["data"]
    model = hp.Model(pde, true_prior(pde.Vh[hp.PARAMETER]), misfit)
    point = most_probable(model)
    return {
        "mean": point[hp.PARAMETER].get_local(),
        "std": np.sqrt(variance(model, point, seed)),
        "seconds": time.process_time() - start,
    }


def main() -> None:
    given = np.load(sys.argv[1])
    divisions, seeds = int(given["divisions"]), given["seeds"].tolist()
    mesh = dolfin.UnitSquareMesh(divisions, divisions, "right")
    draws = [simulate(mesh, seed) for seed in seeds]
    invert(mesh, draws[0], seeds[0])  # Compiles the forms, which the times leave out.
    rows = [draw | invert(mesh, draw, seed) for draw, seed in zip(draws, seeds, strict=True)]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    np.savez(sys.argv[2], allow_pickle=False, **columns)


if __name__ == "__main__":
    main()
