"""Makes the compiled stack (MPI, PETSc, DOLFINx, HDF5) safe to import in any order."""

import functools
import importlib
import os
import re
import shlex
import shutil
import sys
import sysconfig
import time
from pathlib import Path
from types import ModuleType, TracebackType

from pdeland.errors import PdelandError, warn

_OLDEST, _NEWEST = "0.10", "0.11"
_INSTALL_ADVICE = (
    "In a checkout, run make setup. In a conda environment, run conda install -c conda-forge "
    f'fenics-dolfinx={_NEWEST} "petsc=*=real*". With pip alone, on Linux x86-64, reinstall '
    "pdeland with its binary extra."
)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _ImportOrder:
    """An import hook that finds nothing itself, but loads first what must come first."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in ("dolfinx", "petsc4py"):
            # The binary wheel finds libmpi only once mpi4py has loaded it.
            importlib.import_module("mpi4py.MPI")
        elif name == "dolfinx.fem.petsc":
            # Where Numba is installed it makes PETSc's HDF5 global, and h5py would bind to that.
            import_h5py()


def import_h5py() -> ModuleType:
    """Import h5py so that it binds to its own HDF5, even if DOLFINx was imported first."""
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def compiler_command() -> str:
    """Return the command with which cffi compiles forms."""
    return os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"


def _use_conda_compiler() -> None:
    """A conda environment's compiler is on the path only while the environment is activated."""
    prefix = Path(sys.base_prefix)
    if os.environ.get("CC") or not (prefix / "conda-meta").is_dir():
        return
    name, _, flags = compiler_command().partition(" ")
    # Some of conda-forge's compilers have only a name with the platform in it.
    patterns = Path(name).name, "*-conda-*-cc", "*-apple-darwin*-clang"
    own = next((path for p in patterns for path in sorted((prefix / "bin").glob(p))), None)
    if own and shutil.which(name) != str(own):
        os.environ["CC"] = f"{shlex.quote(str(own))} {flags}".strip()


def end_all_ranks(status: int) -> None:
    """Abort the job, if this is one of several ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        # The launcher drops what it has not yet passed on when the abort reaches it.
        time.sleep(1)
        mpi.COMM_WORLD.Abort(status)
        # MPICH's abort may return, and the collective calls at exit would then meet the others'.
        os._exit(status)


def _end_all_ranks_on_error() -> None:
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        end_all_ranks(1)

    sys.excepthook = report_and_abort


def prepare() -> None:
    """Set the threads, the compiler, the import order and the error hook. Loads nothing heavy."""
    # Parallelism comes from ranks. BLAS threads on top of them fight for the cores.
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    _use_conda_compiler()
    sys.meta_path.insert(0, _ImportOrder())
    if "dolfinx.fem.petsc" in sys.modules:
        import_h5py()
    _end_all_ranks_on_error()


def release_of(version: str) -> tuple[int, ...]:
    """Return (0, 11) for a version such as "0.11.0.dev0"."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


@functools.cache
def require_dolfinx() -> None:
    """Import DOLFINx, or say what to install."""
    try:
        dolfinx = importlib.import_module("dolfinx")
        petsc = importlib.import_module("petsc4py.PETSc")
    except (ImportError, RuntimeError) as error:
        raise PdelandError(
            f"pdeland needs DOLFINx {_OLDEST} or newer with petsc4py, which could not be "
            f"imported ({error}). {_INSTALL_ADVICE}"
        ) from None
    version = dolfinx.__version__
    if release_of(version) < release_of(_OLDEST):
        raise PdelandError(
            f"pdeland needs DOLFINx {_OLDEST} or newer, but this is {version}. {_INSTALL_ADVICE}"
        )
    if release_of(version) > release_of(_NEWEST):
        warn(
            f"pdeland is tested with DOLFINx {_OLDEST} to {_NEWEST}, and this is {version}. "
            f"If something fails, upgrade pdeland or go back to DOLFINx {_NEWEST}."
        )
    if petsc.ScalarType.__name__ != "float64":
        raise PdelandError(
            "pdeland needs a PETSc built for real double precision, but this one uses "
            f"{petsc.ScalarType.__name__}. {_INSTALL_ADVICE}"
        )
