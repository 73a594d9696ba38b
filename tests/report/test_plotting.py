"""What `plot` draws for embedded meshes, fields with components, arrays and lists."""

import pdeland as pl
from pdeland.report.plotting.components import scalar_components
from pdeland.report.plotting.panels import draw, gather_views
from pdeland.report.plotting.patches import gather_patches

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from matplotlib.figure import Figure


def on_boundary(dimension, *names):
    domain = pl.box_mesh([[0] * dimension, [1, 2, 3][:dimension]], 3)
    facets = np.unique(np.concatenate([domain.facets(name) for name in names]))
    mesh = dolfinx.mesh.create_submesh(domain.mesh, dimension - 1, facets)[0]
    function = fem.Function(fem.functionspace(mesh, ("P", 1)))
    function.interpolate(lambda x: x[0] + 10 * x[1] + 100 * x[2])
    return function


@pytest.mark.parametrize(
    ("dimension", "names", "axes", "measure"),
    [
        (2, ["left"], "y", 2),
        (2, ["all"], "xy", 6),
        (3, ["left"], "yz", 6),
        (3, ["bottom"], "xz", 3),
        (3, ["all"], "xyz", 22),
    ],
)
def test_a_boundary_keeps_its_size_and_values(tmp_path, dimension, names, axes, measure):
    function = on_boundary(dimension, *names)
    patches = gather_patches(function)
    edges = patches.corners[:, 1:] - patches.corners[:, :1]
    assert patches.axes == axes
    assert np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / (dimension - 1) == pytest.approx(
        measure
    )
    slopes = [10 ** "xyz".index(axis) for axis in axes]
    np.testing.assert_allclose(patches.values, patches.corners @ slopes, atol=1e-10)
    if names == ["all"]:
        kinds = [panel.name for panel in pl.plot(function, tmp_path / "a.png").axes]
        assert kinds == (["3d", "3d"] if dimension == 3 else ["rectilinear"])


def test_flat_axes_warn_that_they_hide_part_of_a_closed_surface():
    with pytest.warns(UserWarning, match="seen along x"):
        draw(Figure().add_subplot(), on_boundary(3, "all"))


def test_a_line_does_not_bridge_a_gap():
    mesh = dolfinx.mesh.create_submesh(pl.box_mesh([0, 3], 3).mesh, 1, np.int32([0, 2]))[0]
    line = draw(Figure().add_subplot(), fem.Function(fem.functionspace(mesh, ("P", 1))))
    np.testing.assert_allclose(line.get_xdata(), [0, 1, np.nan, 2, 3])


@pytest.mark.parametrize(
    ("family", "options", "stored", "expected"),
    [
        ("P", {"shape": (3,)}, [1, 2, 3], {"x": 1, "y": 2, "z": 3}),
        ("RT", {}, [1, 2, 3], {"x": 1, "y": 2, "z": 3}),
        ("P", {"shape": (2,)}, [1, 2], {"[0]": 1, "[1]": 2}),
        (
            "P",
            {"shape": (3, 3), "symmetry": True},
            [1, 2, 3, 2, 4, 5, 3, 5, 6],
            {"xx": 1, "xy": 2, "xz": 3, "yy": 4, "yz": 5, "zz": 6},
        ),
    ],
)
def test_each_component_has_its_name(family, options, stored, expected):
    mesh = pl.box_mesh([[0, 0, 0], [1, 1, 1]], 1).mesh
    element = basix.ufl.element(family, "tetrahedron", 1, **options)
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(lambda x: np.outer(stored, np.ones(x.shape[1])))
    components = scalar_components(function)
    assert set(components) == set(expected)
    for name, component in components.items():
        for patches in gather_views(component).values():
            np.testing.assert_allclose(patches.values, expected[name])


def test_a_list_of_fields_arrays_and_numbers(tmp_path):
    mesh = pl.box_mesh([[0, 0], [1, 1]], 2).mesh
    flow = fem.Function(fem.functionspace(mesh, ("P", 1, (2,))))
    unknowns = [flow, 2.5, np.array([3.0, 1.0, 4.0]), fem.Constant(mesh, 7.0)]
    figure = pl.plot(unknowns, tmp_path / "a.png", label=["v", "h", "c", "$k"])
    assert [panel.child_axes[0].get_ylabel() for panel in figure.axes[:2]] == ["v (x)", "v (y)"]
    assert figure.axes[2].lines[0].get_ydata().tolist() == [3, 1, 4]
    assert figure.axes[3].texts[0].get_text() == "h = 2.5\n$k = 7"
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]
    with pytest.raises(pl.InputError, match="1 entries for 4"):
        pl.plot(unknowns, label=["v"])
