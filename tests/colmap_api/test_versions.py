import pytest

from mvref import colmap_api
from mvref.colmap_api import ceres_options, pycolmap, require_colmap_4
from mvref.errors import InputError


def test_ceres_options_are_set_in_place():
    options = pycolmap.BundleAdjustmentOptions()
    ceres_options(options).loss_function_scale = 0.375
    assert "0.375" in options.summary()


def test_what_needs_a_newer_pycolmap_says_so(monkeypatch):
    monkeypatch.setattr(colmap_api, "COLMAP_4", False)
    with pytest.raises(InputError, match=r"the global mapper needs pycolmap 4\.0 or later"):
        require_colmap_4("the global mapper")
