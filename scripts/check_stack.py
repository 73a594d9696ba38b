"""Say which DOLFINx this Python has, and fail with the reason unless it can compile a form."""

import sys
import tempfile

if sys.version_info < (3, 12):  # noqa: UP036
    sys.exit(f"pdeland needs Python 3.12 or newer, but {sys.executable} is older.")

from pdeland import _stack
from pdeland.errors import PdelandError

try:
    _stack.require_dolfinx()
    from pdeland._jit import Compiler

    import dolfinx
    import ufl
    from mpi4py import MPI

    with tempfile.TemporaryDirectory() as cache:  # A form in the user's cache needs no compiler.
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
        Compiler(jit_options={"cache_dir": cache})(1 * ufl.dx(mesh))
except PdelandError as error:
    sys.exit(str(error))
print(f"DOLFINx {dolfinx.__version__} works, with {MPI.get_vendor()[0]}.")
