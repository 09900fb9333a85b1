import numpy as np
import pytest

from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.io.colmap.model import build_model
from mvref.io.ply import point_arrays, read_points, write_points
from tests.io import posed

HEADER = "ply\r\nformat {} 1.0\r\nelement vertex 2\r\n{}"
HEADER += "element face 0\r\nproperty list uchar int v\r\nend_header\r\n"


@pytest.mark.parametrize("offset", [0, 6e6])
def test_points_survive_also_far_from_the_origin(tmp_path, offset):
    records = posed.records()
    records.points.positions += offset
    write_points(build_model(records), tmp_path / "a.ply")
    positions, colours = read_points(tmp_path / "a.ply")
    np.testing.assert_allclose(positions, records.points.positions, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(colours, records.points.colours)


def test_colmap_reads_our_cloud(tmp_path):
    write_points(truth := posed.truth(), tmp_path / "a.ply")
    model = pycolmap.Reconstruction()
    model.import_PLY(str(tmp_path / "a.ply"))
    for found, expected in zip(point_arrays(model), point_arrays(truth), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("layout", ["ascii", "binary_big_endian"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_other_layouts_are_read_and_cut_files_refused(tmp_path, layout, newline):
    rows = np.array([[9, 1, 2, 3, 1, 0, 0.2], [9, 4, 5, 6, 0, 1, 0]])
    properties = "".join(
        f"property float {name}\r\n" for name in ("nx", "x", "y", "z", "red", "green", "blue")
    )
    text = newline.join(" ".join(map(str, row)) for row in rows).encode()
    data = HEADER.format(layout, properties).replace("\r\n", newline).encode() + (
        text if layout == "ascii" else rows.astype(">f4").tobytes()
    )
    (tmp_path / "a.ply").write_bytes(data)
    positions, colours = read_points(tmp_path / "a.ply")
    assert positions.tolist() == [[1, 2, 3], [4, 5, 6]] and colours.tolist() == [[255, 0, 51], [0, 255, 0]]
    for cut in (data[:-9], data[:30]):
        (tmp_path / "a.ply").write_bytes(cut)
        with pytest.raises(InputError, match=r"a\.ply: not a whole PLY"):
            read_points(tmp_path / "a.ply")
