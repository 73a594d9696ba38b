"""Taking a vector, tensor or mixed Function apart into scalars that can be drawn."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem


def scalar_components(function: fem.Function) -> dict[str, fem.Function]:
    """Return each component by its name: "" for a scalar, "x" or "xy" in space, else its index."""
    space, shape = function.function_space, function.ufl_shape
    element = space.ufl_element()
    if element.is_mixed:
        return {
            f"part {index} {name}".strip(): component
            for index in range(element.num_sub_elements)
            for name, component in scalar_components(function.sub(index).collapse()).items()
        }
    is_symmetric = bool(shape) and element.is_symmetric and space.dofmap.bs > 1
    holds_values = element.pullback == ufl.identity_pullback and space.dofmap.bs == np.prod(shape)
    if not (is_symmetric or holds_values):
        function = _in_lagrange_elements(function)
    if not shape:
        return {"": function}
    # A symmetric tensor stores its lower triangle, row by row.
    indices = [i for i in np.ndindex(shape) if not is_symmetric or i[0] >= i[1]]
    is_spatial = set(shape) == {space.mesh.geometry.dim}
    names = [
        "".join("xyz"[k] for k in (sorted(index) if is_symmetric else index))
        if is_spatial
        else str(list(index))
        for index in indices
    ]
    if len(names) == 1:
        return {names[0]: function}
    return {name: function.sub(k).collapse() for k, name in enumerate(names)}


def _in_lagrange_elements(function: fem.Function) -> fem.Function:
    """Copy a field such as Raviart–Thomas, whose entries are not its values."""
    space = function.function_space
    degree = space.ufl_element().embedded_superdegree
    element = basix.ufl.element(
        "DG", space.mesh.basix_cell(), degree, shape=function.ufl_shape or None
    )
    copy = fem.Function(fem.functionspace(space.mesh, element))
    copy.interpolate(function)
    return copy
