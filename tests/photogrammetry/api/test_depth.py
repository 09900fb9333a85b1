import json

import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from mvref.io.depth_maps import read_depth_map
from mvref.io.ply import point_arrays
from mvref.photogrammetry.api.export import export_model
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.stereo import patchmatch
from mvref.photogrammetry.stereo.depth import enlarged
from mvref.photogrammetry.stereo.flat_areas import spread_planes
from tests.io import posed
from tests.io.samples import write_images
from tests.photogrammetry.api.test_export import assert_suits_every_trainer

pytestmark = pytest.mark.usefixtures("without_the_judge")


@pytest.fixture
def without_the_judge(monkeypatch):
    posed.replace_judge_of_export(monkeypatch)


def test_depth_maps_and_the_cloud_lie_on_the_true_surfaces(tmp_path):
    mask = np.full(posed.SIZE[::-1], 255, np.uint8)
    mask[:40, :40] = 0
    masks, out = write_images(tmp_path / "masks", {"0.png": mask}), tmp_path / "out"
    export_model(posed.photos(), posed.truth(), out, masks=masks, depth=True, threads=1)

    frames = json.loads((out / "transforms.json").read_text())["frames"]
    found = (
        np.array([cv2.imread(str(out / f["depth_file_path"]), cv2.IMREAD_ANYDEPTH) for f in frames]) / 1000
    )
    errors = np.abs(found / [view.depth for view in posed.views()] - 1)
    assert (errors < 0.01).mean() > 0.6 and (errors[found > 0] > 0.05).mean() < 0.02
    assert not found[0, :40, :40].any() and read_depth_map(out / "depths_4/0.depth.png").shape == (60, 80)

    model, view = assert_suits_every_trainer(out), posed.views()[0]
    points, colours = point_arrays(model)
    pixels, depths = view.project(points)
    shown = np.flatnonzero(view.camera.camera.shows(pixels))
    x, y = np.rint(pixels[shown]).astype(int).T
    assert len(points) > 15_000 and np.median(np.abs(view.depth[y, x] / depths[shown] - 1)) < 0.005
    assert np.median(np.abs(view.image[y, x].astype(int) - colours[shown])) < 10
    assert model.compute_num_observations() == posed.truth().compute_num_observations()


def test_depths_beyond_16_bits_are_floats(tmp_path):
    World(scale=100.0).move_model(model := posed.truth())
    export_model(posed.photos(), model, out := tmp_path / "out", exclude=posed.NAMES[3:], depth=True)
    found = np.load(out / "depths/0.depth.npy") / 1000
    assert np.median(found[found > 0] / posed.views()[0].depth[found > 0]) == pytest.approx(100, 0.002)


def test_the_kernels_cost_is_that_of_plain_numpy():
    rng = np.random.default_rng(0)
    grey = cv2.GaussianBlur(rng.uniform(0, 255, (40, 40)).astype(np.float32), (0, 0), 1.5)
    lens, plane = np.float32([50, 50, 20, 20]), np.array([0.05, -0.02, 0.3])
    projection = np.float32([[50, 0, 20, 1.5], [0, 50, 20, -1], [0, 0, 1, 0.02]])
    level = patchmatch.Level(grey, lens, grey[None], np.float32([[40, 40]]), projection[None])
    costs, scratch = np.zeros((1, 1)), np.empty((patchmatch.ROWS, patchmatch.SAMPLES), np.float32)
    cell, no_changes = np.ones((1, 1), bool), np.empty((1, 1, 0, 3))
    patchmatch.sweep(level, plane[None, None].copy(), costs, cell, no_changes, (0.0, 1.0), False, scratch)

    y, x = np.delete(np.mgrid[16:25:2, 16:25:2].reshape(2, -1), 12, axis=1)
    rays = np.column_stack([(x - 20) / 50, (y - 20) / 50, np.ones(24)])
    u, v, z = projection @ np.column_stack([rays, rays @ plane]).T
    weights = (1 + ((grey[y, x] - grey[20, 20]) / 14) ** 2) ** -2
    moments = np.cov(grey[y, x], map_coordinates(grey, (v / z, u / z), order=1), aweights=weights, bias=True)
    own = 1 - moments[0, 1] / np.sqrt(np.prod(moments.diagonal() + 0.3))
    assert own < patchmatch.WORST and costs[0, 0] == pytest.approx((own + patchmatch.WORST) / 2, abs=1e-4)


def test_a_plane_spreads_over_a_hole_but_not_beyond_its_outline():
    rays, plane = (
        np.dstack([*np.mgrid[-0.5:0.5:60j, -0.5:0.5:60j][::-1], np.ones((60, 60))]),
        [0.1, 0.05, 0.3],
    )
    points = rays / (rays @ plane)[..., None]
    points[:15], points[25:45, 20:40] = np.nan, np.nan
    found = spread_planes(points, [], rays, np.full((120, 120, 3), 200, np.uint8))
    np.testing.assert_allclose(found[25:45, 20:40], np.broadcast_to(plane, (20, 20, 3)), atol=1e-6)
    assert not found[:15].any()


def test_enlarging_makes_up_no_depth_between_two_surfaces():
    cells = np.float32([[2, 2, 5, 5, 0]] * 2)
    assert enlarged(cells, (20, 8))[0].tolist() == pytest.approx([2] * 6 + [0] * 4 + [5] * 6 + [0] * 4)
