"""The paper's second example: find c ≥ 0 in −Δu + c u = f from u in L²."""

from typing import Any

import pdeland as pl

import common
import ufl
from dolfinx import fem

# δ: iterations and error for Rule 2, then for Rule 3. The paper prints the last error as e-3.
TABLE_2 = {
    1e-2: ((19, 1.7471e-1), (2, 1.7357e-1)),
    1e-3: ((97, 4.0901e-2), (26, 4.1922e-2)),
    1e-4: ((227, 8.3865e-3), (84, 8.3326e-3)),
    1e-5: ((548, 2.5209e-3), (365, 2.5909e-3)),
    1e-6: ((5423, 9.3739e-4), (5741, 9.4716e-4)),
}


def problem(cells: int, shape: Any = common.bump) -> tuple[Any, fem.Function]:
    """Return F and the true c, for which u is 1 + x² + y²."""
    V = common.unit_square(cells)
    u, c, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    truth, g = common.field(V, shape), common.field(V, lambda x: 1 + x[0] ** 2 + x[1] ** 2)
    f = -4 + g * truth
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v - f * v) * ufl.dx
    return pl.PDEOperator(residual, u, c, bcs=[common.on_boundary(g)]), truth


def main() -> int:
    parser = common.parser(__doc__, noise=1e-4, cells=128)
    parser.add_argument("--table", action="store_true", help="print Table 2 beside the paper's")
    options = parser.parse_args()
    F, truth = problem(options.cells)
    if options.table:
        common.print_table(
            TABLE_2, lambda noise, step: common.invert(F, truth, noise, step, options.seed)
        )
        return 0
    result, error = common.invert(
        F, truth, options.noise, options.step, options.seed, progress=True
    )
    common.save_fields(
        options.out / "coefficient.png", {"truth": truth, "result": result.x}, result
    )
    return common.finish(options, result, error)


if __name__ == "__main__":
    common.run(main)
