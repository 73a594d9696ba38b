"""Vectors in tables and on meshes, and images."""

from pdeland import InputError, read_readings

import meshio
import numpy as np
import png
import pytest
import tifffile
from PIL import Image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EXTENT = [[10, 0], [16, 4]]
LEVELS = np.array([[1, 300, 40000], [7, 258, 60001]], dtype=np.uint16)
CENTRES = [[11, 3], [13, 3], [15, 3], [11, 1], [13, 1], [15, 1]]


def read(folder, header, **options):
    count = header.count(",") + 1
    rows = np.arange(2 * count).reshape(2, count) + 0.5
    np.savetxt(folder / "a.csv", rows, delimiter=",", header=header, comments="", encoding="utf-8")
    return read_readings(folder / "a.csv", dimension=2, **options)


@pytest.mark.parametrize(
    "names",
    [
        "u,v",
        "U [mm],V [mm]",
        "ux,uy",
        "u_x,u_y",
        "dx,dy",
        "Δx,Δy",
        "U:0,U:1",
        "disp_x,disp_y",
        "X displacement,Y displacement",
        "u_mm,v_mm",
        "u,v,pressure",
        "ux,uy,magnitude",
    ],
)
def test_components_make_a_vector(tmp_path, names):
    assert read(tmp_path, f"x,y,{names}").values[0].tolist() == [2.5, 3.5]
    with pytest.raises(InputError, match=r"holds vectors.*columns\.value"):
        read(tmp_path, f"x,y,{names}", components=1)
    assert read(tmp_path, f"x,y,{names}", columns={"value": 4}).values[0] == 3.5


@pytest.mark.parametrize(
    ("header", "std"),
    [
        ("x,y,uy,ux,uy_std,ux_std", [5.5, 4.5]),
        ("x,y,v,u,sigma_u,sigma_v", [4.5, 5.5]),
        ("x,y,uy,ux,std_x,std_y", [4.5, 5.5]),
        ("x,y,dy,dx,dx_err,dy_err", [4.5, 5.5]),
        ("x,y,v,u,std", [4.5, 4.5]),
    ],
)
def test_each_component_has_its_deviation(tmp_path, header, std):
    readings = read(tmp_path, header)
    assert (readings.values[0].tolist(), readings.std[0].tolist()) == ([3.5, 2.5], std)


def test_what_only_resembles_a_vector(tmp_path):
    for header in ("x,y,u,V", "x,y,u (K),v (m/s)", "x,y,value,dx,dy"):
        assert read(tmp_path, header).values.shape == (2,)
    for header in ("x,y,U1,U2", "x,y,head,ux,uy"):
        with pytest.raises(InputError, match=r"columns\.value"):
            read(tmp_path, header)
        assert read(tmp_path, header, components=2).values.shape == (2, 2)
    for header, cause in [
        ("x,y,u", "2 components are needed"),
        ("x,y,u,v,w", "2 components are needed"),
        ("x,y,u (mm),v (m)", "mixes units"),
        ("x,y,u,v,u_std", "some components only"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(tmp_path, header, components=2)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_a_vector_field_on_a_mesh(tmp_path, suffix):
    path, points = tmp_path / f"a{suffix}", np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]])
    data = {"point_data": {"d": points * [2, 3, 0]}, "cell_data": {"q": [[[4.0, 5, 0]]]}}
    meshio.Mesh(points, [("triangle", [[0, 1, 2]])], **data).write(path)

    def values(name, **options):
        return read_readings(path, dimension=2, columns={"value": name}, **options).values.tolist()

    assert (values("d"), values("q")) == ([[0, 0], [2, 0], [0, 3]], [[4, 5]])
    assert values("d:1") == [0, 0, 3]
    with pytest.raises(InputError, match="holds vectors"):
        values("d", components=1)


def test_a_series_of_fields_gives_times(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(np.eye(3)[:, :2], [("triangle", np.array([[0, 1, 2]]))])
        for t in (0.5, 2.0):
            writer.write_data(t, point_data={"u": t * np.arange(3.0)})
    readings = read_readings("a.xdmf")
    assert readings.times.tolist() == [0.5] * 3 + [2] * 3
    assert readings.values.tolist() == [0, 0.5, 1, 0, 2, 4]


SAVERS = {
    "a.png": lambda path: Image.fromarray(LEVELS).save(path),
    "a.tif": lambda path: Image.fromarray(LEVELS).save(path),
    "lzw.tif": lambda path: Image.fromarray(LEVELS).save(path, compression="tiff_lzw"),
    "float.tif": lambda path: Image.fromarray(np.float32(LEVELS)).save(
        path, compression="tiff_lzw"
    ),
    "big-endian.tiff": lambda path: tifffile.imwrite(path, LEVELS.astype(float), byteorder=">"),
    "a.npy": lambda path: np.save(path, LEVELS),
    "a.npz": lambda path: np.savez(path, gain=2, picture=LEVELS),
    "a.csv": lambda path: np.savetxt(path, LEVELS, delimiter=";"),
}


@pytest.mark.parametrize("name", SAVERS)
def test_an_image_keeps_its_depth_and_has_its_first_row_on_top(tmp_path, name):
    SAVERS[name](tmp_path / name)
    readings = read_readings(tmp_path / name, extent=EXTENT, scale=0.5, offset=-1)
    np.testing.assert_allclose(readings.points, CENTRES)
    assert readings.values.tolist() == (LEVELS.ravel() / 2 - 1).tolist()
    upward = read_readings(tmp_path / name, extent=EXTENT, scale=1, origin="lower")
    np.testing.assert_allclose(upward.points[0], [11, 1])


def test_components_come_from_files_or_channels(tmp_path):
    pair = np.stack([LEVELS, LEVELS[::-1]], axis=-1)
    for index, name in enumerate(["x.png", "y.png"]):
        Image.fromarray(pair[..., index]).save(tmp_path / name)
    np.save(tmp_path / "last.npy", pair)
    np.save(tmp_path / "first.npy", np.moveaxis(np.tile(pair, (1, 2, 1)), -1, 0))
    tifffile.imwrite(tmp_path / "two.tif", pair, photometric="minisblack", planarconfig="contig")
    with (tmp_path / "rgb.png").open("wb") as file:
        writer = png.Writer(3, 2, greyscale=False, bitdepth=16)
        writer.write(file, np.dstack([pair, 0 * LEVELS]).reshape(2, 9).tolist())
    names = ["last.npy", "two.tif", "rgb.png"]
    for path in [[tmp_path / "x.png", tmp_path / "y.png"], *(tmp_path / name for name in names)]:
        readings = read_readings(path, dimension=2, extent=EXTENT, scale=-1)
        assert readings.values.tolist() == (-1.0 * pair.reshape(6, 2)).tolist()
    first = read_readings(tmp_path / "first.npy", extent=EXTENT, scale=[1, -1])
    assert first.values[:3].tolist() == [[1, -7], [300, -258], [40000, -60001]]


def test_masks_and_missing_pixels(tmp_path):
    np.save(tmp_path / "a.npy", [[np.nan, 2, 3], [4, -9999, 6]])
    inside = np.array([[0, 1, 1], [0, 1, 1]], dtype=bool)
    Image.fromarray(inside).save(tmp_path / "mask.png")
    for mask in (inside, tmp_path / "mask.png"):
        with pytest.warns(UserWarning, match="dropped 1 of 4"):
            readings = read_readings(tmp_path / "a.npy", extent=EXTENT, mask=mask, scale=2)
        assert (readings.values.tolist(), readings.rows.tolist()) == ([4, 6, 12], [2, 3, 6])
    grey = np.uint8(LEVELS)
    Image.fromarray(np.dstack([grey] * 3 + [np.uint8(255 * inside)])).save(tmp_path / "a.png")
    seen = read_readings(tmp_path / "a.png", extent=EXTENT, scale=1)
    assert seen.values.tolist() == grey[inside].tolist()


def test_a_stack_of_slices_is_a_volume(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.arange(20.0).reshape(2, 2, 5), photometric="minisblack")
    readings = read_readings(tmp_path / "a.tif", extent=[[0, 0, 0], [5, 2, 2]])
    x, y, z = readings.points.T - 0.5
    np.testing.assert_allclose(readings.values, x + 5 * (1 - y) + 10 * z, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.png", {"scale": 1}, "Set extent"),
        ("a.png", {"extent": [0, 1, 0, 1]}, "Set extent"),
        ("a.png", {"extent": EXTENT}, "Set scale"),
        ("a.png", {"extent": EXTENT, "scale": [1, 2]}, "scale must be"),
        ("a.png", {"extent": EXTENT, "mask": np.ones((3, 2))}, "mask has the shape"),
        ("a.png", {"extent": EXTENT, "scale": 1, "timed": True}, "no column for t"),
        ("colour.png", {"extent": EXTENT, "scale": 1}, "colour map"),
        ("a.jpg", {"extent": EXTENT}, "not supported"),
        ("lossy.tif", {"extent": EXTENT, "scale": 1}, "JPEG"),
        ("a.csv", {"scale": 2}, "scale does not apply"),
    ],
)
def test_an_image_says_what_it_lacks(tmp_path, name, options, cause):
    SAVERS["a.png"](tmp_path / "a.png")
    Image.new("L", (8, 8)).save(tmp_path / "lossy.tif", compression="jpeg")
    Image.new("RGB", (3, 2), (200, 30, 0)).save(tmp_path / "colour.png")
    with pytest.raises(InputError, match=cause):
        read_readings(tmp_path / name, **options)
