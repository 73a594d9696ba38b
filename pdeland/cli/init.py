"""Write a commented example that is ready to solve."""

import argparse
import shlex
from pathlib import Path

from pdeland.cli.console import DONE, Console
from pdeland.errors import InputError
from pdeland.files.atomic import replacing, writing
from pdeland.problem.kinds import kind_names, load_kind


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind", nargs="?", default="reaction", choices=kind_names(), help="default: reaction"
    )
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(), help="default: the current folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")


def run(options: argparse.Namespace, console: Console) -> int:
    from pdeland.problem.config.settings import read_settings
    from pdeland.problem.data.simulation import write_simulation
    from pdeland.spaces.collective import on_root

    from mpi4py import MPI

    kind, folder = load_kind(options.kind), options.folder

    def write_example() -> None:
        for path in (folder / name for name in (*kind.example, "readings.csv")):
            with writing(path):
                if path.exists() and not options.overwrite:
                    raise InputError(f"{path} exists. Name another folder, or pass --overwrite.")
        for name, text in kind.example.items():
            with replacing(folder / name) as partial:
                partial.write_text(text, encoding="utf-8")

    on_root(MPI.COMM_WORLD, write_example)
    problem = folder / "problem.toml"
    readings = write_simulation(read_settings(problem), overwrite=options.overwrite)
    written = [*(folder / name for name in kind.example), *readings]
    console.say(f"Wrote {', '.join(map(str, written))}.")
    console.say(f"Next: pdeland solve {shlex.quote(str(problem))}")
    return DONE
