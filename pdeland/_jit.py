"""Form compilation that survives a cache left broken by a killed run."""

import fcntl
import os
import shlex
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pdeland._compat import load_form
from pdeland._notices import Notice
from pdeland._stack import compiler_command
from pdeland.errors import InputError, PdelandError
from pdeland.spaces.collective import shared_errors

import cffi
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import EntityMap
from mpi4py import MPI

_NOTICE = Notice("Compiling the forms ({:.0f} s so far). Later runs reuse them.".format)


@contextmanager
def _exclusive(cache: Path, form: ufl.Form) -> Iterator[None]:
    """Hold a lock on this form's cache entry. The kernel frees it if the process is killed."""
    try:
        cache.mkdir(parents=True, exist_ok=True)
        handle = (cache / "pdeland.lock").open("a")
    except OSError:  # A read-only cache still serves the forms that it has.
        yield
        return
    with handle:
        with suppress(OSError):  # Some cluster file systems have no locks.
            fcntl.lockf(handle, fcntl.LOCK_EX, 1, zlib.crc32(form.signature().encode()))
        yield


def _compiler_fault(error: Exception) -> str:
    compiler = shlex.split(compiler_command())[0]
    fault = f"failed ({error})" if shutil.which(compiler) else "was not found"
    remedy = (
        "The environment variable CC names it: correct that, or unset it."
        if os.environ.get("CC") and not shutil.which(compiler)
        else "Install one, with Python's headers (conda install -c conda-forge c-compiler, or sudo "
        "apt-get install gcc python3-dev), or name one in the environment variable CC."
    )
    return f"DOLFINx compiles each new form with a C compiler, and {compiler} {fault}. {remedy}"


@contextmanager
def _explained(cache: Path) -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise
    except cffi.VerificationError as error:
        raise PdelandError(_compiler_fault(error)) from None
    except OSError as error:
        raise InputError(
            f"The compiled forms cannot be stored in {cache}: {error.strerror or error}. "
            "Set the environment variable XDG_CACHE_HOME to a writable folder with free space."
        ) from None


# Looking a form up costs milliseconds, which add up over many operators with the same forms.
_IN_CACHE: set[tuple[str, str]] = set()


def _fill_cache(form: ufl.Form, jit_options: dict[str, object]) -> None:
    if (key := (form.signature(), repr(jit_options))) in _IN_CACHE:
        return
    cache = jit.get_options(jit_options)["cache_dir"]
    options = {"scalar_type": np.float64}
    with _explained(cache), _exclusive(cache, form):
        try:
            # Under the lock, an unfinished entry belongs to a dead process: do not wait long.
            jit.ffcx_jit(MPI.COMM_SELF, form, options, {"timeout": 2} | jit_options)
        except (TimeoutError, ImportError) as error:
            # FFCx looks into the cache on finding that the form's source exists.
            if not isinstance(source := error.__context__, FileExistsError):
                raise
            for leftover in cache.glob(f"{Path(source.filename).stem}.*"):
                leftover.unlink(missing_ok=True)
            jit.ffcx_jit(MPI.COMM_SELF, form, options, jit_options)
    _IN_CACHE.add(key)


@dataclass(frozen=True)
class Compiler:
    """Compiles UFL forms with one set of options."""

    jit_options: dict[str, object] | None = None
    entity_maps: Sequence[EntityMap] | None = None

    def __call__(self, form: ufl.Form) -> fem.Form:
        comm = form.integrals()[0].ufl_domain().ufl_cargo().comm
        jit_options = dict(self.jit_options or {})
        for my_turn in (comm.rank == 0, comm.rank != 0):
            with shared_errors(comm):
                if my_turn:
                    with _NOTICE.if_slow(silent=comm.rank > 0):
                        _fill_cache(form, jit_options)
        return load_form(form, jit_options, self.entity_maps)


compile_form = Compiler()
