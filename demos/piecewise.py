"""A piecewise-constant coefficient: find c in −Δu + c u = f, with total variation."""

import pdeland as pl

import coefficient
import common
import numpy as np


def inclusions(p: np.ndarray) -> np.ndarray:
    disc = np.hypot(p[0] - 0.33, p[1] - 0.62) < 0.18
    rectangle = (np.abs(p[0] - 0.7) < 0.13) & (np.abs(p[1] - 0.35) < 0.2)
    return disc + 0.6 * rectangle


def main() -> int:
    options = common.parser(__doc__, noise=2e-5, cells=128).parse_args()
    F, truth = coefficient.problem(options.cells, inclusions)
    return common.compare_penalties(options, F, truth, "total variation", pl.TotalVariation())


if __name__ == "__main__":
    common.run(main)
