"""Say which DOLFINx this Python has, and fail with the reason unless it can compile a form."""

import sys

if sys.version_info < (3, 12):  # noqa: UP036
    sys.exit(f"pdeland needs Python 3.12 or newer, but {sys.executable} is older.")

from pdeland import _stack
from pdeland.errors import PdelandError

try:
    _stack.require_dolfinx()
    from pdeland._jit import compile_form

    import dolfinx
    import ufl
    from mpi4py import MPI

    compile_form(1 * ufl.dx(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)))
except PdelandError as error:
    sys.exit(str(error))
print(f"DOLFINx {dolfinx.__version__} works, with {MPI.get_vendor()[0]}.")
