"""The error of the default inversion beside a dense Bayesian one, on the cases in problems/."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pdeland as pl
from pdeland.problem.config.settings import read_settings
from pdeland.problem.data.simulation import simulate
from pdeland.problem.problem import Problem

import numpy as np
from bayesian import posterior_mean

FOLDER = Path(__file__).parent / "problems"
NAMES = ("plate", "leak", "aquifer", "discs", "cube", "cooling")


class Case:
    """A problem file that states its truth."""

    def __init__(self, name: str) -> None:
        self.path = FOLDER / name / "problem.toml"
        problem = Problem(read_settings(self.path))
        self.F, self.data, unknown = problem.operator, problem.data, problem.unknowns[0]
        std, lower = problem.settings.data.noise_std, unknown.section.lower
        assert isinstance(std, float) and isinstance(lower, float | None)
        self.std, self.lower = std, lower
        self.truth = np.asarray(unknown.truth)
        self.physical: Callable[[Any], Any] = np.exp if unknown.is_log else np.asarray

    def exact_data(self) -> np.ndarray:
        """Simulate the readings on a finer mesh, without noise."""
        settings = read_settings(self.path, [f"simulate.noise_std={1e-9 * self.std}"])
        return np.concatenate([readings.values for readings in simulate(settings)])

    def error(self, x: Any) -> float:
        space = self.F.domain
        return space.distance(self.physical(space.array(x)), self.truth) / space.norm(self.truth)

    def invert(self, data: np.ndarray, factor: float | None = 1.0, **options: Any) -> pl.Result:
        """Invert with the deviation stated as this many times the true one, or not at all."""
        std = factor and factor * self.std
        return pl.invert(self.F, data, noise_std=std, lower=self.lower, **options)

    def landweber(self, data: np.ndarray, *, known: bool = True) -> pl.Result:
        level = pl.noise_level_of(self.std, len(data)) if known else None
        return pl.landweber(self.F, data, noise_level=level, penalty=pl.Box(self.lower))

    def over_best(self, data: np.ndarray, factor: float | None, **options: Any) -> float:
        """Return the result's error over the least of any iterate."""
        errors: list[float] = []
        result = self.invert(
            data, factor, callback=lambda at: errors.append(self.error(at.array)), **options
        )
        return self.error(result.x) / min(errors)


def compare(case: Case) -> dict[str, float]:
    space, result = case.F.domain, case.invert(case.data)
    x, error, bars = space.array(result.x), case.error(result.x), result.uncertainty()
    reference = posterior_mean(case.F, x, case.data, case.std)
    bayesian = case.error(reference if case.lower is None else np.maximum(reference, case.lower))
    covered = (space.array(bars.lower) <= case.truth) & (case.truth <= space.array(bars.upper))
    slope = (case.physical(x + 1e-6) - case.physical(x)) / 1e-6
    return {
        "landweber": case.error(case.landweber(case.data).x),
        "Bayesian": bayesian,
        "invert": error,
        "ratio": error / bayesian,
        "auto": case.error(case.invert(case.data, penalty="auto").x),
        "covered": space.integral(1.0 * covered) / space.integral(np.ones(space.size)),
        "std/error": space.norm(slope * space.array(bars.std)) / space.norm(case.truth) / error,
    }


def redraw(case: Case, draws: int) -> dict[str, float]:
    """Return the worst of each ratio over fresh noise."""
    exact, rows = case.exact_data(), []
    for seed in range(draws):
        data = exact + case.std * np.random.default_rng(seed).standard_normal(len(exact))
        plain = case.error(case.landweber(data).x)
        rows.append(
            {
                "/best": case.over_best(data, 1.0),
                "no s/best": case.over_best(data, None),
                "0.7s/plain": case.error(case.invert(data, 0.7).x) / plain,
                "1.3s/plain": case.error(case.invert(data, 1.3).x) / plain,
            }
        )
    return {name: max(row[name] for row in rows) for name in rows[0]}


def stops(case: Case, draws: int) -> dict[str, float]:
    """The same for the stops of `landweber`, with a fixed penalty."""
    exact, rows, penalty = case.exact_data(), [], pl.Smoothness()
    for seed in range(draws):
        data = exact + case.std * np.random.default_rng(seed).standard_normal(len(exact))
        held_out, plain = (case.landweber(data, known=known) for known in (False, True))
        rows.append(
            {
                "risk/best": case.over_best(data, 1.0, penalty=penalty),
                "no s/best": case.over_best(data, None, penalty=penalty),
                "held/plain": case.error(held_out.x) / case.error(plain.x),
            }
        )
    return {name: max(row[name] for row in rows) for name in rows[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["errors", "draws", "stops"], default="errors")
    parser.add_argument("--cases", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--draws", type=int, default=10)
    options, ratios = parser.parse_args(), []
    for index, name in enumerate(options.cases):
        case, repeated = Case(name), {"draws": redraw, "stops": stops}.get(options.table)
        row = repeated(case, options.draws) if repeated else compare(case)
        if not index:
            print(f"{'case':8}" + "".join(f"{column:>11}" for column in row))
        print(f"{name:8}" + "".join(f"{value:11.3f}" for value in row.values()), flush=True)
        ratios += [row["ratio"]] if "ratio" in row else []
    if ratios:
        print(f"Geometric mean of the ratios: {math.prod(ratios) ** (1 / len(ratios)):.2f}")


if __name__ == "__main__":
    main()
