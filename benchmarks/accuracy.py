"""The error of the default inversion beside a tuned Bayesian one, and how its error bars hold.

The population has simulated problems of ten families. Settings are chosen on its tuning half, and
figures are given for its reported half. The other tables are for the six cases in problems/.
"""

import argparse
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pdeland as pl
from pdeland.problem.config.settings import read_settings
from pdeland.problem.data.simulation import simulate
from pdeland.problem.problem import Problem

import numpy as np
from bayesian import posterior_mode
from population import problems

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


class Score(NamedTuple):
    """Errors and the standard deviation are norms in L². `covered` is a share of the domain."""

    error: float
    reference: float
    std: float
    covered: float
    seconds: float


def _given(problem: problems.Problem, cache: Path | None) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the readings, their noise and the reference, which no change of `invert` alters."""
    path = cache and cache / f"{problem.family}-{problem.index}.npz"
    if path and path.exists():
        with np.load(path) as stored:
            return stored["data"], float(stored["std"]), stored["reference"]
    data, std = problem.simulate()
    reference = posterior_mode(problem.F, data, std, problem.lower)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, data=data, std=std, reference=reference)
    return data, std, reference


def score(problem: problems.Problem, cache: Path | None) -> Score:
    (data, noise, reference), space, truth = _given(problem, cache), problem.F.domain, problem.truth
    began = time.process_time()
    result = pl.invert(problem.F, data, noise_std=noise, lower=problem.lower)
    bars = result.uncertainty()
    std, seconds = space.norm(bars.std), time.process_time() - began
    physical = space.array(problem.F.physical(truth))
    inside = (space.array(bars.lower) <= physical) & (physical <= space.array(bars.upper))
    errors = space.distance(result.x, truth), space.distance(reference, truth)
    found = Score(*errors, std, space.integral(1.0 * inside), seconds)
    print(_row(f"{problem!s:46}", [found]), result.status, flush=True)
    return found


def _row(name: str, scores: Sequence[Score]) -> str:
    """The ratio of errors is a geometric mean. That of std to error is of root mean squares."""
    error, reference, std, covered, seconds = np.transpose(scores)
    figures = {
        "error/Bayesian": math.exp(np.log(error / reference).mean()),
        "covered": covered.mean(),
        "std/error": np.linalg.norm(std) / np.linalg.norm(error),
        "its geometric mean": math.exp(np.log(std / error).mean()),
    }
    words = "  ".join(f"{label} {value:.3f}" for label, value in figures.items())
    return f"{name}  {words}  {np.median(seconds):.1f} s"


def population(half: str, families: Sequence[str], cache: Path | None) -> None:
    scores = {
        family: [score(problems.Problem(family, index), cache) for index in problems.HALVES[half]]
        for family in families
    }
    scores["all"] = [own for each in scores.values() for own in each]
    print("", *(_row(f"{family:10}", each) for family, each in scores.items()), sep="\n")


def compare(case: Case) -> dict[str, float]:
    space, result = case.F.domain, case.invert(case.data)
    x, error, bars = space.array(result.x), case.error(result.x), result.uncertainty()
    covered = (space.array(bars.lower) <= case.truth) & (case.truth <= space.array(bars.upper))
    slope = (case.physical(x + 1e-6) - case.physical(x)) / 1e-6
    return {
        "landweber": case.error(case.landweber(case.data).x),
        "invert": error,
        "covered": space.integral(1.0 * covered) / space.integral(np.ones(space.size)),
        "std/error": space.norm(slope * space.array(bars.std)) / space.norm(case.truth) / error,
    }


def stops(case: Case, draws: int) -> dict[str, float]:
    """Judge the stops of `landweber` under a fixed penalty. Return the worst over fresh noise."""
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
    tables = ["population", "cases", "stops"]
    parser.add_argument("table", nargs="?", choices=tables, default="population")
    parser.add_argument("--half", choices=problems.HALVES, default="reported")
    parser.add_argument("--families", nargs="+", choices=problems.FAMILIES)
    parser.add_argument("--cache", type=Path, help="a folder that keeps readings and references")
    parser.add_argument("--cases", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--draws", type=int, default=10)
    options, errors = parser.parse_args(), []
    if options.table == "population":
        return population(options.half, options.families or [*problems.FAMILIES], options.cache)
    for index, name in enumerate(options.cases):
        row = stops(Case(name), options.draws) if options.table == "stops" else compare(Case(name))
        if not index:
            print(f"{'case':8}" + "".join(f"{column:>11}" for column in row))
        print(f"{name:8}" + "".join(f"{value:11.3f}" for value in row.values()), flush=True)
        errors += [row["invert"]] if "invert" in row else []
    if errors:
        print(f"Geometric mean of the errors: {math.prod(errors) ** (1 / len(errors)):.4f}")
    return None


if __name__ == "__main__":
    main()
