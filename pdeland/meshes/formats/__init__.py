"""One reader for each mesh format. All of them return a `MeshFile`."""

from pathlib import Path

from pdeland.errors import InputError
from pdeland.files.text import FilePath, parsing, read_bytes
from pdeland.meshes.formats.abaqus.input_file import read_abaqus
from pdeland.meshes.formats.exodus import read_exodus
from pdeland.meshes.formats.gmsh import read_gmsh
from pdeland.meshes.formats.med import read_med
from pdeland.meshes.formats.medit import read_medit
from pdeland.meshes.formats.mesh_file import MeshFile
from pdeland.meshes.formats.nastran import read_nastran
from pdeland.meshes.formats.vtk.legacy import read_vtk
from pdeland.meshes.formats.vtk.vtu import read_vtu
from pdeland.meshes.formats.xdmf import read_xdmf
from pdeland.meshes.limits import refused_if_out_of_memory

_READERS = {
    suffix: (reader, kind)
    for suffixes, reader, kind in [
        (".msh .msh2 .msh4", read_gmsh, "a Gmsh mesh"),
        (".xdmf .xmf", read_xdmf, "an XDMF mesh"),
        (".vtu .pvtu", read_vtu, "a VTU mesh"),
        (".vtk", read_vtk, "a legacy VTK mesh"),
        (".inp", read_abaqus, "an Abaqus mesh"),
        (".mesh", read_medit, "a Medit text mesh"),
        (".e .exo .ex2 .exii .g .gen", read_exodus, "an Exodus mesh"),
        (".med .rmed", read_med, "a MED mesh"),
        (".bdf .nas .fem", read_nastran, "a Nastran mesh"),
    ]
    for suffix in suffixes.split()
}
FIELD_SUFFIXES = (".vtu", ".pvtu", ".vtk", ".xdmf", ".xmf")


def read_mesh_file(path: FilePath) -> MeshFile:
    """Read a mesh file in the format that its extension names."""
    path = Path(path)
    if not read_bytes(path, 1):
        raise InputError(f"{path} is empty. Export the mesh again.")
    if path.suffix.lower() not in _READERS:
        raise InputError(
            f"{path} is not in a known mesh format. Export it as Gmsh (.msh), XDMF (.xdmf), "
            "VTK (.vtu, .vtk), Abaqus (.inp), Medit (.mesh), Exodus (.exo), MED (.med) or "
            "Nastran (.bdf)."
        )
    reader, kind = _READERS[path.suffix.lower()]
    with parsing(path, kind), refused_if_out_of_memory():
        file = reader(path)
        file.check()
    return file
