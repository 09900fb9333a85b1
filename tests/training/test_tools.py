import shutil
from types import SimpleNamespace

import cv2
import h5py
import numpy as np
import pytest

from mvref.colmap_api import pycolmap
from mvref.io.megadepth.layouts import find_indices
from mvref.io.megadepth.scenes import CAMERA_KEYS, PAIR_KEYS, read_scene
from mvref.io.scene_index import read_index
from mvref.training import build_index, build_scenes, loader_speed, prepare, scene_filter
from tests.training.helpers import data_module

pytestmark = pytest.mark.slow

DEPTHS = "phoenix/S6/zl548/MegaDepth_v1/0001/dense0/depths"


def write_model(dataset, folder, distortion=None):
    """Scene 0001 as a COLMAP model."""
    scene = read_scene(dataset, "0001", [dataset / "scene_info/0001.npz"], 0.0)
    cameras, images, tracks, world = [], [], {}, {}
    for number, (key, frame) in enumerate(scene.frames.items(), 1):
        focal, _, cx, cy = frame.pinhole
        model, extra = ("SIMPLE_PINHOLE", "") if distortion is None else ("SIMPLE_RADIAL", f" {distortion}")
        cameras.append(f"{number} {model} 320 240 {focal} {cx} {cy}{extra}")
        pose, seen, view = frame.cam_from_world, scene.observations[key], frame.load()
        values = [*np.roll(pycolmap.Rotation3d(pose[:3, :3]).quat, 1), *pose[:3, 3]]
        images.append(f"{number} {' '.join(map(str, values))} {number} {frame.image.name}")
        images.append(" ".join(f"{x} {y} {point + 1}" for point, (x, y) in seen.items()))
        pixels = np.array(list(seen.values())) - 0.5
        world |= dict(zip(seen, view.lift(pixels), strict=True))
        for row, point in enumerate(seen):
            tracks.setdefault(point, []).extend([number, row])
    points = [" ".join(map(str, [point + 1, *world[point], 0, 0, 0, 0, *tracks[point]])) for point in tracks]
    folder.mkdir()
    for name, lines in {"cameras": cameras, "images": images, "points3D": points}.items():
        (folder / f"{name}.txt").write_text("\n".join(lines) + "\n")


def index(dataset, model, depths=None):
    places = {"data-root": dataset, "model": model, "images": dataset / "Undistorted_SfM/0001/images"}
    places["depths"] = depths or dataset / DEPTHS
    return build_index.main(["--scene=mine", *(f"--{flag}={path}" for flag, path in places.items())])


def test_the_index_of_a_colmap_model_is_the_one_it_came_from(dataset, tmp_path):
    write_model(dataset, tmp_path / "model")
    assert index(dataset, tmp_path / "model") == 0
    keys = CAMERA_KEYS + PAIR_KEYS
    built, original = (read_index(dataset / f"scene_info/{name}.npz", keys) for name in ("mine", "0001"))
    for key in ("image_paths", "depth_paths"):
        assert built[key].tolist() == original[key].tolist()
    for key in ("intrinsics", "poses", "overlap_matrix", "scale_ratio_matrix"):
        np.testing.assert_allclose(np.stack(built[key]), np.stack(original[key]), atol=3e-3)
    seen0, seen1, _ = built["points3D_id_to_2D"]
    assert built["overlap_matrix"][0, :2].tolist() == [-1, len(seen0.keys() & seen1.keys()) / len(seen0)]
    assert index(dataset, tmp_path / "model") == 2


def test_colmaps_own_depth_maps_are_converted_and_one_may_be_missing(dataset, tmp_path, caplog):
    write_model(dataset, tmp_path / "model")
    for stem in ("000", "001"):
        with h5py.File(dataset / DEPTHS / f"{stem}.h5") as file:
            depth = file["depth"][:]
        (tmp_path / f"{stem}.png.geometric.bin").write_bytes(b"320&240&1&" + depth.tobytes())
    assert index(dataset, tmp_path / "model", tmp_path) == 0
    scene = read_scene(dataset, "mine", [dataset / "scene_info/mine.npz"], 0.1)
    assert scene.pairs.tolist() == [[0, 1], [1, 0]] and "002.png" in caplog.text
    np.testing.assert_array_equal(list(scene.frames.values())[1].load().depth, depth)


@pytest.mark.parametrize(("model", "cause"), [("model", "image_undistorter"), ("absent", "no such model")])
def test_a_distorted_or_absent_model_is_refused(dataset, tmp_path, capsys, model, cause):
    write_model(dataset, tmp_path / "model", distortion=0.1)
    assert index(dataset, tmp_path / model) == 2
    assert cause in capsys.readouterr().err and not (dataset / "scene_info/mine.npz").exists()


def test_the_filter_finds_the_scene_whose_depth_has_the_wrong_scale(dataset, capsys):
    for path in (dataset / DEPTHS).iterdir():
        with h5py.File(path, "r+") as file:
            file["depth"][...] = file["depth"][:] * 0.5
    assert scene_filter.main([f"--data-root={dataset}", "--samples=600", "--min-share=0.9"]) == 0
    _, good, bad, _, override = capsys.readouterr().out.splitlines()
    assert good.split() == ["0000", "600", "100.00%", "0.00"]
    assert float(bad.split()[2].rstrip("%")) < 50 and override == 'data.excluded_scenes=["0001"]'


@pytest.fixture
def reconstructed(dataset, tmp_path, monkeypatch):
    """In place of `reconstruct`, each folder of photos gives scene 0001, and is named for its fault."""

    def reconstruct(photos, output, **options):
        if not output.exists():
            shutil.copytree(dataset / "Undistorted_SfM/0001/images", output / "images")
            for folder in ("sparse", "depths"):
                (output / folder).mkdir()
            write_model(dataset, output / "sparse/0")
            for number, suffix in enumerate((".depth.npy", ".npy", ".depth.png")):
                with h5py.File(dataset / DEPTHS / f"00{number}.h5") as file:
                    depth = file["depth"][:] * (500 if photos.name == "shallow" else 1000)
                path = output / "depths" / f"00{number}{suffix}"
                np.save(path, depth) if "npy" in suffix else cv2.imwrite(str(path), np.uint16(depth.round()))
        verdict = "doubtful" if photos.name == "folded" else "good"
        return SimpleNamespace(verdict=verdict, doubts=["It is folded."], dataset=output)

    monkeypatch.setattr(build_scenes, "reconstruct", reconstruct)
    for name in ("church", "folded", "shallow"):
        (tmp_path / name).mkdir()
    return lambda *names: build_scenes.main(
        [f"--data-root={tmp_path}/mine", *(f"{tmp_path}/{n}" for n in names)]
    )


@pytest.mark.parametrize(("edge", "median"), [(1200, 0.02), (160, 0.1)])
def test_photos_become_scenes_but_for_those_whose_model_or_depth_is_bad(
    reconstructed, tmp_path, monkeypatch, capsys, edge, median
):
    monkeypatch.setattr(build_scenes, "MAX_EDGE", edge)
    assert reconstructed("folded", "church", "shallow") == reconstructed("church") == 0
    said, root = capsys.readouterr().out, tmp_path / "mine"
    assert (
        "folded: left out. It is folded." in said and "shallow: left out. Its depth agrees with only" in said
    )
    indices = find_indices(root)
    assert list(indices) == ["church"]
    scene = read_scene(root, "church", indices["church"], 0.1)
    assert [frame.load().image.shape[1] for frame in scene.frames.values()] == [min(edge, 320)] * 3
    assert np.median(scene_filter.landing_errors(scene, 300, np.random.default_rng(0))) < median
    assert reconstructed("folded") == reconstructed("church", "absent") == 2


def test_patches_are_cut_ahead_with_progress(dataset, tmp_path, caplog, capsys):
    settings = [f"data_root='{dataset}'", f"cache_dir='{tmp_path}/cache'", "data.stored_pairs=4"]
    with caplog.at_level("INFO", "mvref"):
        assert prepare.main(settings) == 0 and "Cutting patches: making" in caplog.text
        caplog.clear()
        data_module(*settings)
        assert "Cutting" not in caplog.text
        assert prepare.main(["data.no_such_key=1"]) == 2 and "no_such_key" in capsys.readouterr().err


@pytest.mark.parametrize("views", ["null", 3])
def test_the_loaders_speed_is_reported(dataset, tmp_path, monkeypatch, capsys, views):
    monkeypatch.setattr(loader_speed, "SECONDS", 0)
    small = "data.stored_pairs=4", "data.batch_size=2", "data.patches=16", f"data.views={views}"
    loader_speed.measure([f"data_root='{dataset}'", f"cache_dir='{tmp_path}/cache'", *small])
    assert "samples a CPU second" in capsys.readouterr().out
