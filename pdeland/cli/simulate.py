"""Make synthetic readings from a stated truth, on a finer mesh."""

import argparse
from pathlib import Path

from pdeland.cli.console import DONE, Console, add_override, add_problem_arguments, settings_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add_override(parser, "--truth", "simulate.truth", "the unknown, such as a formula in x and y")
    add_override(parser, "--sensors", "simulate.sensors", "how many to scatter, or their file")
    add_override(parser, "--noise-std", "simulate.noise_std", "the deviation of one reading")
    add_override(parser, "--refine", "simulate.refine", "how many times finer, by default 1")
    add_override(parser, "--seed", "simulate.seed", "chooses the noise and the sensors")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: the problem's data.file")
    parser.add_argument("--overwrite", action="store_true", help="replace existing readings")


def run(options: argparse.Namespace, console: Console) -> int:
    from pdeland.problem.data.simulation import write_simulation

    counts = write_simulation(settings_of(options), options.out, overwrite=options.overwrite)
    for path, count in counts.items():
        console.say(f"Wrote {count:,} readings to {path}.")
    return DONE
