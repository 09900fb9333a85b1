import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import cv2
import kornia.feature
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from mvref.errors import InputError
from mvref.features import feature_names, load_feature, network
from mvref.features.lightglue import LightGlue
from mvref.features.network import NetworkFeature
from mvref.geometry.two_view import transfer_errors
from mvref.io.images.image_set import read_image
from tests.evaluation.worlds import texture


@pytest.fixture
def weights(real_data):
    def find(name):
        for folder in (real_data / "weights", Path(os.environ.get("MVREF_WEIGHTS", real_data))):
            if (folder / name).is_file():
                return folder / name
        pytest.skip(f"needs {name} in the folder MVREF_WEIGHTS")

    return find


@pytest.fixture
def trained(weights, tmp_path):
    def make(name, **settings):
        feature = load_feature(name)
        if name.startswith("d2net"):
            settings |= {"weights": weights("d2_standin.pth"), "preprocessing": "imagenet"}
        elif isinstance(feature, NetworkFeature):
            settings["weights"] = weights(feature.checkpoint)
        if name == "keynet":  # the official detector; random filters describe well enough for a near view
            settings["descriptor_weights"] = save(
                kornia.feature.HardNet(False), tmp_path / "h.pth", "state_dict"
            )
        return load_feature(name, **settings)

    torch.manual_seed(0)
    return make


def save(module, path, entry):
    torch.save({entry: module.state_dict()} if entry else module.state_dict(), path)
    return path


def untrained(name, folder, **settings):
    torch.manual_seed(0)
    feature = load_feature(name)
    if isinstance(feature, NetworkFeature):
        module, entry = feature.build(), feature.entry
        if name == "keynet":
            settings["descriptor_weights"] = save(module.descriptor, folder / "h.pth", "state_dict")
            module, entry = module.detector.model, "state_dict"
        settings["weights"] = save(module.net if name == "xfeat" else module, folder / "w.pth", entry)
    return load_feature(name, **settings)


@cache
def real_pair(real_data):
    folder = real_data / "hpatches" / "v_dogman"
    return *(read_image(folder / f"{k}.ppm", True) for k in (1, 2)), np.loadtxt(folder / "H_1_2")


def correct(homography, features0, features1, matches, pixels):
    rows = matches.indices
    return (
        transfer_errors(homography, features0.keypoints[rows[:, 0]], features1.keypoints[rows[:, 1]]) < pixels
    )


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("superpoint",) * 2,
        ("r2d2",) * 2,
        ("d2net", "d2_standin"),
        ("d2net_multiscale", "d2_standin_multiscale"),
    ],
)
def test_the_authors_output_is_reproduced(real_data, trained, name, file):
    found = trained(name).extract(read_image(real_data / "reference" / "image.png", True))
    reference = np.load(real_data / "reference" / f"{file}.npz")
    distance, nearest = KDTree(found.keypoints).query(reference["keypoints"])
    same = distance < 0.05
    assert same.mean() >= 0.98
    assert np.vecdot(found.descriptors[nearest], reference["descriptors"])[same].min() > 0.999
    assert found.scores[nearest][same] == pytest.approx(reference["scores"][same], rel=1e-3)


@pytest.mark.parametrize(
    "name",
    ["sift", "opencv_sift", "surf", "keynet", "aliked"]
    + [pytest.param(name, marks=pytest.mark.other_weights) for name in ("disk", "xfeat")],
)
def test_a_real_pair_is_matched(real_data, trained, name):
    *images, homography = real_pair(real_data)
    feature = trained(name, max_edge=512)
    features = [feature.extract(image) for image in images]
    right = correct(homography, *features, feature.match(*features), 5)
    assert right.sum() > 50
    assert right.mean() > 0.7


@pytest.mark.other_weights
@pytest.mark.parametrize(
    ("name", "file"),
    [("aliked", "aliked_lightglue.pth"), ("disk", "disk_lightglue.pth"), ("xfeat", "xfeat-lighterglue.pt")],
)
def test_lightglue_matches_a_real_pair(real_data, trained, weights, name, file):
    *images, homography = real_pair(real_data)
    feature = trained(name, max_edge=400, max_keypoints=300)
    matcher = LightGlue(feature, weights(file))
    features = [feature.extract(image) for image in images]
    right = correct(homography, *features, matcher.match(*features, *(i.shape[1::-1] for i in images)), 8)
    assert right.sum() > 80
    assert right.mean() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("name", feature_names())
def test_any_image_gives_well_formed_features(name, tmp_path):
    feature = untrained(name, tmp_path)
    for image in (texture()[:75, :90], texture()[:64, :33, 0], np.zeros((40, 40), np.uint8), texture()[:3]):
        found = feature.extract(image)
        assert found.keypoints.shape == (len(found.descriptors), 2)
        assert ((found.keypoints >= -0.5) & (found.keypoints < image.shape[1::-1])).all()
        assert np.isfinite(found.descriptors).all()
        assert len(feature.match(found, found)) <= len(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sift", "surf"])
@pytest.mark.parametrize("max_edge", [1600, 150])
def test_a_blob_is_found_at_its_centre_whatever_the_resolution(name, max_edge):
    y, x = np.mgrid[:240, :300]
    blob = 20 + 200 * np.exp(-((x - 160.5) ** 2 + (y - 100.5) ** 2) / (2 * 6.0**2))
    found = load_feature(name, max_edge=max_edge).extract(blob.round().astype(np.uint8))
    assert np.linalg.norm(found.keypoints - [160.5, 100.5], axis=1).min() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sift", "surf"])
def test_shapes_give_the_rotation_between_views(name):
    turn, feature = cv2.getRotationMatrix2D((192, 192), 70, 1), load_feature(name)
    features = [feature.extract(image) for image in (texture(), cv2.warpAffine(texture(), turn, (384, 384)))]
    matches = feature.match(*features)
    assert correct(np.vstack([turn, [0, 0, 1]]), *features, matches, 3).mean() > 0.7
    shapes0, shapes1 = (found.shapes[rows] for found, rows in zip(features, matches.indices.T, strict=True))
    assert np.median(shapes1 @ np.linalg.inv(shapes0), axis=0) == pytest.approx(turn[:, :2], abs=0.1)


@pytest.mark.slow
def test_d2net_defaults_to_the_official_weights_and_their_preprocessing(tmp_path, monkeypatch):
    path, asked, seen = untrained("d2net", tmp_path).weights, [], []
    monkeypatch.setattr(network, "fetch", lambda *arguments: asked.append(arguments) or path)
    feature = load_feature("d2net")
    feature.network.dense_feature_extraction.model.register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    feature.extract(np.full((32, 32, 3), [10, 20, 30], np.uint8))
    assert asked == [("d2_tf.pth", "https://dusmanu.com/files/d2-net/d2_tf.pth")]
    assert seen[0][0, :, 5, 5].tolist() == pytest.approx([30 - 103.939, 20 - 116.779, 10 - 123.68])


@pytest.mark.slow
def test_identity_follows_the_content_of_the_weights_and_not_the_filter(tmp_path):
    feature = untrained("superpoint", tmp_path)
    before = feature.identity()
    assert (
        load_feature("superpoint", weights=feature.weights, min_similarity=0.1, threads=3).identity()
        == before
    )
    save(feature.build(), feature.weights, None)
    assert feature.identity() != before


@pytest.mark.slow
def test_refusals(tmp_path):
    with pytest.raises(InputError, match="the features are aliked"):
        load_feature("orb")
    with pytest.raises(InputError, match=r"w\.pth: these weights are for another network"):
        load_feature("r2d2", weights=untrained("superpoint", tmp_path).weights).extract(texture())
    with pytest.raises(InputError, match="no such weights file"):
        load_feature("r2d2", weights=tmp_path / "absent.pt").identity()
    with pytest.raises(InputError, match="not sift"):
        LightGlue(load_feature("sift"))


@pytest.mark.slow
def test_sift_does_not_import_torch():
    code = "import sys, numpy, mvref.features as f; s = f.load_feature('sift'); "
    code += "x = s.extract(numpy.eye(64, dtype='u1')); s.match(x, x); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
