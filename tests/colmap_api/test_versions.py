import numpy as np
import pytest

from mvref import colmap_api
from mvref.colmap_api import add_camera, add_image, ceres_options, pycolmap, require_colmap_4
from mvref.errors import InputError
from mvref.geometry.cameras import Camera


def test_a_model_is_built_from_cameras_and_posed_images(tmp_path):
    model = pycolmap.Reconstruction()
    add_camera(model, Camera("SIMPLE_PINHOLE", (8, 6), (9, 4, 3)).to_colmap(7))
    for image_id in (2, 5):
        image = pycolmap.Image(name=f"{image_id}.png", camera_id=7, image_id=image_id)
        add_image(model, image, pycolmap.Rigid3d(np.c_[np.eye(3), [image_id, 0, 0]]))
    assert sorted(model.reg_image_ids()) == [2, 5]
    model.write(tmp_path)
    assert pycolmap.Reconstruction(tmp_path).images[5].projection_center().tolist() == [-5, 0, 0]


def test_ceres_options_are_set_in_place():
    options = pycolmap.BundleAdjustmentOptions()
    ceres_options(options).loss_function_scale = 0.375
    assert "0.375" in options.summary()


def test_what_needs_a_newer_pycolmap_says_so(monkeypatch):
    monkeypatch.setattr(colmap_api, "COLMAP_4", False)
    with pytest.raises(InputError, match=r"the global mapper needs pycolmap 4\.0 or later"):
        require_colmap_4("the global mapper")
