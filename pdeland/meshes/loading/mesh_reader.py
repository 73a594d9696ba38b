"""A mesh file to a distributed domain."""

from pdeland._notices import Notice
from pdeland.errors import require_count, warn
from pdeland.files.text import FilePath
from pdeland.meshes.distribution import distribute
from pdeland.meshes.domain import Domain
from pdeland.meshes.formats import read_mesh_file
from pdeland.meshes.limits import refused_if_out_of_memory, require_affordable
from pdeland.meshes.loading.boundary_file import attach_facets
from pdeland.meshes.loading.conversion import assemble
from pdeland.meshes.refinement import refine_uniformly
from pdeland.meshes.serial import SerialMesh
from pdeland.solvers.linear.multigrid.hierarchy import record_refinement
from pdeland.spaces.collective import on_root

import scipy.sparse as sp
from mpi4py import MPI

# A mesh, and the interpolations between the levels of its refinement.
type RefinedMesh = tuple[SerialMesh, list[sp.csr_array]]


def read_mesh(
    path: FilePath,
    *,
    facets: FilePath | None = None,
    refine: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh file in the format of its extension. The result is the same on any ranks.

    Args:
        path: The file, which only rank 0 needs to see.
        facets: A second file, whose tagged facets become boundaries of the mesh.
        refine: How many times to halve every edge. Multigrid uses the coarser levels.
        comm: The ranks that share the mesh. All of them must call this.

    Raises:
        InputError: On every rank, if the file is missing or damaged, or the mesh is too large.
    """
    refine = require_count("refine", refine, minimum=0)
    return spread(on_root(comm, lambda: read_and_refine(path, facets, refine)), comm)


def spread(prepared: RefinedMesh | None, comm: MPI.Comm) -> Domain:
    """Return the domain of what rank 0 has read. The other ranks pass None."""
    serial, prolongations = prepared or (None, [])
    domain = distribute(serial, comm)
    if prolongations := comm.bcast(prolongations) if comm.size > 1 else prolongations:
        record_refinement(domain.mesh, prolongations)
    return domain


@refused_if_out_of_memory()
def read_and_refine(path: FilePath, facets: FilePath | None, refine: int) -> RefinedMesh:
    """Read a mesh on this rank alone."""
    with Notice(f"Reading {path}").if_slow():
        file = read_mesh_file(path)
        if facets is not None:
            attach_facets(file, read_mesh_file(facets))
        mesh = assemble(file)
    for remark in dict.fromkeys(file.remarks):
        warn(f"{path} {remark}")
    if file.may_lack_cells:
        warn(
            f"{path} stops right after its cells, so it may be truncated. If its shape is right, "
            f'end it with "{file.missing_end}".'
        )
    require_affordable(len(mesh.cells), mesh.cells.shape[1], mesh.shape.dimension, refine)
    prolongations = []
    cells = len(mesh.cells) << mesh.shape.dimension * refine
    with Notice(f"Refining the mesh to {cells:,} cells").if_slow():
        for _ in range(refine):
            mesh, prolongation = refine_uniformly(mesh)
            if prolongation is not None:
                prolongations.append(prolongation)
    return mesh, prolongations
