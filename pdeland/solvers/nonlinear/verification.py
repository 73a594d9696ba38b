"""Compares a split residual and its Jacobian with plain assembly, before their first use."""

from collections.abc import Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

from pdeland._compat import value_holder
from pdeland.solvers.assembly.cached_forms import VectorForm
from pdeland.solvers.forms import terms
from pdeland.solvers.forms.measures import region_key
from pdeland.solvers.forms.snapshots import Values, spare_function
from pdeland.solvers.nonlinear.residual import Residual
from pdeland.spaces.base import Array
from pdeland.spaces.collective import on_any_rank, reduced
from pdeland.spaces.layout import Layout

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

_TOLERANCE = 1e-9  # Relative. It leaves room for the rounding of coordinates far from the origin.
_ROUNDING = 1e-12  # A load this far below the other terms may be rounding alone.
# The relative sizes of the random changes. A smaller one is tried where the form is undefined.
_AMPLITUDES = (1e-1, 1e-4, 1e-8)
_FEW_ENTRIES = 10_000  # Below this, optimising the plain form costs more than it saves.

# Experiments that differ only in their Functions and Constants are compared once.
_PASSED: WeakKeyDictionary[Layout, set[Hashable]] = WeakKeyDictionary()


def verify(residual: Residual, values: Values) -> None:
    """Make the residual assemble plainly, unless its split form gives the same. Collective."""
    state = residual.state
    passed, key = _PASSED.setdefault(state.layouts[0], set()), _kind(residual)
    if not on_any_rank(state.comm, key not in passed):
        return
    if _agrees(residual, values):
        passed.add(key)
    else:
        residual.stop_splitting()


def _kind(residual: Residual) -> Hashable:
    roles = {id(f): i for i, f in enumerate([*residual.state.functions, *residual.sources])}
    return (
        tuple(row.signature() for row in residual.rows),
        tuple(region_key(i) for row in residual.rows for i in row.integrals()),
        tuple(
            (roles.get(id(i)), id(i.function_space) if isinstance(i, fem.Function) else None)
            for i in terms.inputs_of(*residual.rows)
        ),
    )


def _apart(forms: list[ufl.Form]) -> ufl.Form:
    """Sum the forms so that FFCx still chooses each one's quadrature rule by itself."""
    return ufl.Form(
        [
            integral.reconstruct(metadata=integral.metadata() | {"summand": number})
            for number, form in enumerate(forms)
            for integral in form.integrals()
        ]
    )


def _plain_form(residual: Residual, row: ufl.Form, directions: list[fem.Function]) -> ufl.Form:
    """Return R(u) + R′(u) w for the directions w, or R(0) + R′ w if R is linear."""
    functions = residual.state.functions
    pairs = zip(functions, directions, strict=True)
    if residual.is_linear:  # As in DOLFINx's `LinearProblem`, the load has a rule of its own.
        matrix = [terms.differentiated(row, u, w) for u, w in pairs]
        return _apart([terms.at_zero(row, functions), *matrix])
    fixed = terms.with_fixed_quadrature(row)
    return _apart([row, *(terms.differentiated(fixed, u, w) for u, w in pairs)])


def _agrees(residual: Residual, values: Values) -> bool:
    state, generator = residual.state, np.random.default_rng(0)
    directions = [spare_function(f.function_space, i) for i, f in enumerate(state.functions)]
    compiler = residual.compiler
    if state.global_size < _FEW_ENTRIES:
        options = {"cffi_extra_compile_args": ["-O0", "-g0"]} | (compiler.jit_options or {})
        compiler = replace(compiler, jit_options=options)
    forms = [VectorForm(_plain_form(residual, row, directions), compiler) for row in residual.rows]

    def plain(at: Values, u: Array, change: Array) -> Array:
        shares, w = state.zero_shares(), u + change if residual.is_linear else change
        at = {**at, **dict(zip(directions, state.blocks(w), strict=True))}
        for form, share in zip(forms, shares, strict=True):
            form.add_to(share, at)
        return state.freed(state.sum(shares))

    def shaken(array: Array, amplitude: float) -> Array:
        size = reduced(state.comm, np.abs(array).max(initial=0), MPI.MAX) or 1.0
        return array + amplitude * size * generator.uniform(0.1, 1, array.shape)

    # A known that is zero would hide its terms. The others stay, and so do the caches on them.
    hidden = [k for k in residual.knowns if not on_any_rank(state.comm, values[k].any())]
    start, zero = state.owned([f.x.array for f in state.functions]), np.zeros(state.size)
    with np.errstate(all="ignore"):
        for amplitude in _AMPLITUDES:
            inputs = dict(values)
            by_storage: dict[int, Array] = {}
            for source in (*residual.sources, *hidden):
                storage = id(value_holder(source))
                by_storage.setdefault(storage, shaken(values[source], amplitude))
                inputs[source] = by_storage[storage]
            u, change = shaken(start, amplitude), shaken(start, amplitude) - start
            at = {**inputs, **state.values(u)}
            whole = plain(at, u, change)
            if not on_any_rank(state.comm, not np.isfinite(whole).all()):
                break
        ours = residual(at) + residual.lifting(at, change)
        # The load is compared alone too, since its units may make it tiny beside the rest.
        at = {**inputs, **state.values(zero)}
        load, our_load = plain(at, zero, zero), residual(at)

        def norms(array: Array, where: Array) -> Array:
            return state.field_norms(np.where(np.isfinite(where), array, 0.0))

        scale = norms(whole, whole)
        return bool(
            (norms(ours - whole, whole) <= _TOLERANCE * scale).all()
            and (
                norms(our_load - load, load) <= _TOLERANCE * norms(load, load) + _ROUNDING * scale
            ).all()
        )
