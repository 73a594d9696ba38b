"""Giving options to one PETSc object, through the database that all of them share."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

type Options = Mapping[str, object]

PREFIXES = (f"pdeland{n}_" for n in itertools.count())


@contextmanager
def options_in_force(prefix: str, options: Options) -> Iterator[PETSc.Options]:
    """Put the options under an object's prefix for the length of the block."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield database
    finally:
        for name in options:
            del database[name]
