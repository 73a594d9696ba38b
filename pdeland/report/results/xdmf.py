"""Writing XDMF files that ParaView reads rightly, also into a folder that only rank 0 sees."""

import functools
import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pdeland._compat import cell_nodes
from pdeland.files.atomic import writing
from pdeland.spaces.collective import from_root, on_any_rank, on_root
from pdeland.spaces.fields import cell_entries

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI

# Adds a Function at a time. Collective.
type Write = Callable[[fem.Function, float], object]

_UNTYPED_ITEM = re.compile(r"<DataItem(?![^>]*NumberType)")
_WHOLE_ITEM = re.compile(r'NumberType="Int"(?![^>]*Precision)')


@contextmanager
def open_xdmf(path: Path, mesh: Mesh) -> Iterator[Write]:
    """Write the mesh, and then the Functions that the block gives. Collective."""
    path = mesh.comm.bcast(path)
    with (_together if _is_seen_by_all(path.parent, mesh.comm) else _by_root)(path, mesh) as write:
        yield write
    on_root(mesh.comm, lambda: _mend(path))


def _is_seen_by_all(folder: Path, comm: MPI.Comm) -> bool:
    """Another host may have a folder of that name too, and would write its share into that."""

    def mark() -> Path:
        with writing(folder):
            (token := folder / uuid.uuid4().hex).touch()
        return token

    token = from_root(comm, mark)
    is_missed = on_any_rank(comm, not os.path.exists(token))
    on_root(comm, token.unlink)
    return not is_missed


@contextmanager
def _together(path: Path, mesh: Mesh) -> Iterator[Write]:
    with XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        yield file.write_function


@contextmanager
def _by_root(path: Path, mesh: Mesh) -> Iterator[Write]:
    """Gather the mesh on rank 0, and then each Function, cell by cell."""
    comm, nodes = mesh.comm, mesh.geometry.index_map()
    count = mesh.topology.index_map(mesh.topology.dim).size_local

    def values_of(function: fem.Function) -> list[np.ndarray]:
        function.x.scatter_forward()
        return comm.gather(function.x.array[cell_entries(function.function_space)[:count]])

    local = cell_nodes(mesh)[:count]
    cells = comm.gather(nodes.local_to_global(local.ravel()).reshape(local.shape))
    points = comm.gather(mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim])
    if comm.rank > 0:
        yield lambda function, _: values_of(function)
        return
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    whole = create_mesh(MPI.COMM_SELF, np.vstack(cells), domain, np.vstack(points))
    space_of = functools.cache(lambda element: fem.functionspace(whole, element))
    with _together(path, whole) as write:

        def write_gathered(function: fem.Function, time: float) -> None:
            copy = fem.Function(space := space_of(function.ufl_element()), name=function.name)
            rows = np.vstack(values_of(function))
            copy.x.array[cell_entries(space)] = rows[whole.topology.original_cell_index]
            write(copy, time)

        yield write_gathered


def _mend(path: Path) -> None:
    with writing(path):
        text = path.read_text(encoding="utf-8")
        # Under any other name the includes stay unresolved, and the XDMF Reader crashes.
        text = text.replace("https://www.w3.org/2001/XInclude", "http://www.w3.org/2001/XInclude")
        # Without these a reader takes single precision, which rounds UTM coordinates to 0.5 m.
        text = _UNTYPED_ITEM.sub('<DataItem NumberType="Float" Precision="8"', text)
        path.write_text(_WHOLE_ITEM.sub('NumberType="Int" Precision="8"', text), encoding="utf-8")
