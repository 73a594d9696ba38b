"""PDE inverse problems by Landweber-type iterations, on DOLFINx, PETSc and MPI."""

from importlib import import_module
from typing import Any

from pdeland import _stack

__version__ = "0.1.0"

_stack.prepare()

# Names load on first use, which keeps `pdeland --help` instant.
_EXPORTS = {
    "errors": ["InputError", "PdelandError", "SolverError"],
    "spaces.arrays": ["ArraySpace"],
    "spaces.base": ["add_noise"],
    "spaces.noise": ["estimate_noise", "noise_level_of"],
    "operators.calibration": ["calibrate"],
    "operators.checks": ["check_derivative", "sensitivity"],
    "operators.combined": ["Combined"],
    "operators.matrix": ["IntegralOperator", "MatrixOperator"],
    "operators.observations": ["FieldObservation", "FunctionalObservation", "PointObservation"],
    "operators.pde": ["PDEOperator"],
    "operators.system": ["System"],
    "operators.time_dependent": ["TimeDependentOperator"],
    "operators.transforms": ["LogScale", "Restricted", "Weighted", "difference_data"],
    "penalties.base": ["Penalty"],
    "penalties.convex": ["Box", "ConvexSet"],
    "penalties.entropy": ["Entropy"],
    "penalties.gradient": ["Smoothness", "TotalVariation"],
    "penalties.inclusions": ["Inclusions"],
    "penalties.sparsity": ["Sparsity"],
    "methods.landweber": ["landweber"],
    "methods.result": ["Interrupted", "Result", "Status"],
    "methods.sampling": ["Sampling"],
    "methods.steps": ["AdaptiveStep", "ConstantStep", "MinimalErrorStep", "Step"],
    "methods.stops": ["APriori", "Discrepancy", "HoldOut"],
    "methods.subspace": ["SubspaceStep"],
    "models.tomography": ["Tomography"],
    "io.meshes": ["box_mesh", "read_mesh"],
    "io.readings": ["read_readings"],
    "io.checkpoint": ["Checkpoint"],
    "io.plotting": ["plot"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pdeland' has no attribute {name!r}")
    if _MODULE_OF[name] != "errors":
        _stack.require_dolfinx()
    value = getattr(import_module(f"pdeland.{_MODULE_OF[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
