import os
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import mvref
from mvref.cli.commands import main
from mvref.io.hloc import hdf5, isolation
from mvref.io.hloc.features import read_files
from tests.io.samples import (
    COUNT,
    MATCHED,
    NAMES,
    Project,
    assert_refused,
    assert_same,
    descriptors,
    disagreement,
    hloc_keypoints,
    sample,
    snapshot,
    sql,
    write_features,
    write_images,
    write_matches,
)

NESTED = ("db/day_1/a.png", "db/b_2.png", "query/c.png")


def put(path, key, value=None, **settings):
    with h5py.File(path, "a") as file:
        file.pop(key, None)
        if value is not None or settings:
            file.create_dataset(key, data=value, **settings)


def read_matches(project, pairs=None):
    """As sorted rows with the smaller name first, so that the stored order does not show."""
    matches = read_files(project.features, project.matches, pairs).scene.matches
    return in_order(matches)


def in_order(matches):
    return {
        tuple(sorted(pair)): sorted((rows if pair[0] < pair[1] else rows[:, ::-1]).tolist())
        for pair, rows in matches.items()
    }


@pytest.mark.slow
def test_arrays_a_database_and_hloc_files_give_the_same_keypoints(tmp_path):
    project = Project(tmp_path)
    assert disagreement(project.scene.keypoints) > 1
    values = {name: descriptors(view) for view, name in enumerate(NAMES)}
    for image_id, name in enumerate(NAMES, 1):
        put(project.features, f"{name}/descriptors", values[name].T)
        sql(
            project.database,
            "INSERT INTO descriptors VALUES (?, 64, 512, ?)",
            image_id,
            values[name].tobytes(),
        )
    scores = {
        (a, b): np.vecdot(values[a][rows[:, 0]], values[b][rows[:, 1]])
        for (a, b), rows in project.scene.matches.items()
    }
    from_arrays = project.scene.refine(scores)
    assert disagreement(from_arrays) < 0.15
    for found in (project.through_colmap(), project.through_hloc()):
        for name in NAMES:
            np.testing.assert_allclose(found[name], from_arrays[name], rtol=0, atol=1e-3)


@pytest.mark.slow
def test_float16_becomes_float32_and_all_else_is_kept(tmp_path):
    project = Project(tmp_path, sample().renamed(NESTED))
    write_features(project.features, project.scene, np.float16)
    with h5py.File(project.features, "a") as file:
        file.attrs["made by"] = "hloc"
        file["db"].attrs["ids"] = np.arange(3, dtype=np.int8)
        file["notes"] = ["one", "two"]
        for view, name in enumerate(NESTED):
            file[name].create_dataset(
                "descriptors", data=descriptors(view).T.astype(np.float16), compression="gzip"
            )
            file[name]["scores"] = np.linspace(0, 1, COUNT).astype(np.float16)
    before = snapshot(tmp_path)
    assert main(project.hloc_command) == 0
    assert snapshot(tmp_path).keys() - before.keys() == {project.out_h5}
    assert snapshot(tmp_path).items() >= before.items()
    assert disagreement(hloc_keypoints(project.out_h5, NESTED)) < 0.15
    with h5py.File(project.features) as old, h5py.File(project.out_h5) as new:
        keys, new_keys = ["/"], ["/"]
        old.visit(keys.append)
        new.visit(new_keys.append)
        assert new_keys == keys
        for key in keys:
            np.testing.assert_equal(dict(new[key].attrs), dict(old[key].attrs))
            if key.endswith("keypoints"):
                assert new[key].dtype == np.float32 and new[key].attrs["uncertainty"] == 2.5
                np.testing.assert_array_equal(new[key][MATCHED:], old[key][MATCHED:])
            elif isinstance(old[key], h5py.Dataset):
                np.testing.assert_array_equal(new[key][()], old[key][()], strict=True)


@pytest.mark.parametrize("separator", ["/", "_"])
@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("listed", [False, True])
def test_separators_orders_and_nested_names(separator, flip, listed, tmp_path):
    project = Project(tmp_path, sample().renamed(NESTED))
    write_matches(project.matches, project.scene, separator, flip)
    (tmp_path / "pairs.txt").write_text("".join(f"{a} {b}\n" for a, b in project.scene.matches))
    assert read_matches(project, tmp_path / "pairs.txt" if listed else None) == in_order(
        project.scene.matches
    )


@pytest.mark.slow
def test_repeated_pairs_count_once_and_self_pairs_not_at_all(tmp_path):
    project = Project(tmp_path, sample().renamed(["a 1.png", "b 2.png", "c 3.png"]))
    scene = project.scene
    both = scene.matches | {pair[::-1]: rows[:, ::-1] for pair, rows in scene.matches.items()}
    both["a 1.png", "a 1.png"] = np.array([[0, 1]])
    write_matches(project.matches, replace(scene, matches=both))
    (tmp_path / "pairs.txt").write_text("".join(f"{a} {b}\r\n" for a, b in both) * 2, encoding="utf-16")
    for pairs in (tmp_path / "pairs.txt", None):
        result = mvref.refine_hloc(
            project.images, project.features, project.matches, project.out_h5, pairs=pairs, overwrite=True
        )
        assert result.matches == 3 * MATCHED
        assert_same(result.keypoints)


def test_the_pair_list_chooses_pairs(tmp_path):
    project = Project(tmp_path)
    (tmp_path / "pairs.txt").write_text("c.png a.png")
    assert list(read_matches(project, tmp_path / "pairs.txt")) == [("a.png", "c.png")]


def padded(count):
    """The sample with unmatched keypoints before those of c.png."""
    scene = sample()
    scene.keypoints["c.png"] = np.r_[np.zeros((count, 2), np.float32), scene.keypoints["c.png"]]
    for name in ("a.png", "b.png"):
        scene.matches[name, "c.png"] += [0, count]
    return scene


@pytest.mark.slow
def test_wrapped_indices_are_recovered(tmp_path, caplog):
    refined = Project(tmp_path, padded(32_740)).through_hloc()
    assert_same(refined | {"c.png": refined["c.png"][-COUNT:]})
    assert "wrapped" in caplog.text


@pytest.mark.slow
def test_ambiguous_wrapped_indices_are_refused(tmp_path, capsys):
    project = Project(tmp_path, padded(70_000))
    assert_refused(project.hloc_command, tmp_path, capsys, project.matches, "int16", "c.png")


@pytest.mark.slow
def test_dense_matchers(tmp_path):
    project = Project(tmp_path)
    for name in NAMES:
        put(project.features, f"{name}/image_size")
        put(project.features, f"{name}/score", np.ones(COUNT, np.float32))
    for (a, b), rows in project.scene.matches.items():
        put(project.matches, f"{a}/{b}/matches0", rows[np.argsort(rows[:, 0]), 1].astype(np.int32))
        put(project.matches, f"{a}/{b}/keypoints0", project.scene.keypoints[a])
    put(project.features, "sky.png/keypoints", np.zeros(0, np.float32))
    put(project.matches, "a.png/sky.png/matches0", np.zeros(0, np.int32))
    assert_same(project.through_hloc())
    assert hloc_keypoints(project.out_h5, ["sky.png"])["sky.png"].shape == (0,)


@pytest.mark.slow
def test_features_made_in_the_rotated_frame(tmp_path, capsys):
    project = Project(tmp_path)
    for name, (orientation, quarter_turns) in zip(NAMES, [(6, 1), (8, -1), (3, 2)], strict=True):
        exif = Image.Exif()
        exif[274] = orientation
        Image.fromarray(np.rot90(project.scene.images[name], quarter_turns)).save(
            project.images / name, exif=exif
        )
    assert main(project.hloc_command) == 0
    assert "rotated frame" in capsys.readouterr().err
    assert_same(hloc_keypoints(project.out_h5))


@pytest.mark.slow
def test_a_swapped_size_that_exif_does_not_explain_is_refused(tmp_path, capsys):
    project = Project(tmp_path)
    write_images(project.images, {"a.png": np.rot90(project.scene.images["a.png"])})
    assert_refused(project.hloc_command, tmp_path, capsys, "a.png", "180 x 240", "240 x 180")


@pytest.mark.slow
def test_nothing_is_written_through_a_link_to_another_file(tmp_path):
    project = Project(tmp_path)
    part = project.features.rename(tmp_path / "part.h5")
    with h5py.File(project.features, "w") as file:
        for name in NAMES:
            file[name] = h5py.ExternalLink("part.h5", name)
    before = part.read_bytes()
    assert_same(project.through_hloc())
    assert part.read_bytes() == before


def test_sift_scales_and_degrees_become_shapes(tmp_path):
    project = Project(tmp_path)
    put(project.features, "a.png/scales", np.arange(1.0, COUNT + 1))
    put(project.features, "a.png/oris", np.full(COUNT, 90.0))
    shapes = read_files(project.features, project.matches, None).scene.shapes
    np.testing.assert_allclose(shapes["a.png"][1], [[0, -2], [2, 0]], atol=1e-5)


@pytest.mark.parametrize(
    ("file", "key", "value", "cause"),
    [
        ("features", "a.png/keypoints", {"shape": (10**12, 2), "dtype": "f4", "chunks": (9, 2)}, "limit"),
        ("features", "a.png/keypoints", {"shape": (9_000_000, 2), "dtype": "f4"}, "declares"),
        (
            "features",
            "a.png/descriptors",
            {"shape": (10**10, COUNT), "dtype": "f4", "chunks": (9, 2)},
            "declares",
        ),
        ("features", "a.png/keypoints", {"value": np.zeros((2, COUNT))}, "shape"),
        ("features", "a.png/descriptors", {"value": np.zeros((128, 5))}, "does not fit"),
        ("matches", "a.png/b.png/matches0", {"shape": (10**12,), "dtype": "i2", "chunks": (9,)}, "limit"),
        ("matches", "a.png/b.png/matches0", {"value": np.int16([COUNT])}, "out of range"),
        ("matches", "a.png/b.png/matches0", {"value": np.int16([-2])}, "out of range"),
        ("matches", "a.png/b.png/matches0", {"value": np.zeros(COUNT + 1, int)}, "64 keypoints"),
        ("matches", "a.png/z.png/matches0", {"value": np.int16([0])}, "z.png"),
    ],
)
def test_bad_datasets_are_refused(file, key, value, cause, tmp_path):
    project = Project(tmp_path)
    put(getattr(project, file), key, **value)
    with pytest.raises(mvref.InputError, match=f"{file}.h5.*{cause}"):
        read_files(project.features, project.matches, None)


@pytest.mark.slow
def test_unknown_images_missing_pairs_and_shared_keys_are_refused(tmp_path, capsys):
    project, pairs = (
        Project(tmp_path, sample().renamed(["x/a.png", "b.png", "c.png"])),
        tmp_path / "pairs.txt",
    )
    listed = [*project.hloc_command, "--pairs", pairs]
    pairs.write_text("b.png c.png\nb.png z.png\n")
    assert_refused(listed, tmp_path, capsys, pairs, "line 2", "z.png")
    pairs.write_text("b.png c.png\nb.png x/a.png\n")
    put(project.features, "x-a.png/keypoints", np.zeros((COUNT, 2)))
    for command in (listed, project.hloc_command):
        assert_refused(command, tmp_path, capsys, "x/a.png", "x-a.png", "share one key")
    put(project.matches, "b.png/c.png")
    assert_refused(listed, tmp_path, capsys, project.matches, "b.png c.png")


@pytest.mark.slow
def test_files_of_the_wrong_kind_are_refused(tmp_path, capsys):
    project = Project(tmp_path)
    shutil.copy(project.features, project.matches)
    assert_refused(project.hloc_command, tmp_path, capsys, project.matches, "not an hloc match file")
    os.truncate(project.features, 3000)
    assert_refused(project.hloc_command, tmp_path, capsys, project.features, "damaged")


@pytest.mark.parametrize("benchmark", [False, True])
@pytest.mark.slow
def test_the_image_matching_challenge(benchmark, tmp_path):
    """Its benchmark leaves out extensions, joins names with a hyphen and transposes the matches."""
    project = Project(tmp_path, sample().renamed(["a-1.png", "b-2.png", "c.png"]))
    key = {name: name.removesuffix(".png") if benchmark else name for name in project.scene.images}
    with h5py.File(project.features, "w") as features, h5py.File(project.matches, "w") as matches:
        for name, points in project.scene.keypoints.items():
            features[key[name]] = points
        for (a, b), rows in project.scene.matches.items():
            matches[f"{key[a]}-{key[b]}" if benchmark else f"{a}/{b}"] = rows.T if benchmark else rows
    assert main(project.hloc_command) == 0
    with h5py.File(project.out_h5) as file:
        assert_same({name: file[name][()] for name in file})
    put(project.matches, f"{key['c.png']}/z.png", np.zeros((3, 2), int))
    with pytest.raises(mvref.InputError, match=r"z\.png names an image that is not"):
        read_files(project.features, project.matches, None)


@pytest.mark.slow
def test_two_names_for_one_group_get_their_own_keypoints(tmp_path):
    project = Project(tmp_path)
    with h5py.File(project.features, "a") as file:
        file["b.png/keypoints"].attrs.update(made_by="héloc", nothing=h5py.Empty("f4"), flags=[True, False])
        file["z.png"] = file["b.png"]
    assert_same(project.through_hloc())
    with h5py.File(project.out_h5) as file:
        np.testing.assert_array_equal(file["z.png/keypoints"], project.scene.keypoints["b.png"])


@pytest.mark.slow
def test_attributes_of_any_type_survive_the_change_to_float32(tmp_path):
    project = Project(tmp_path)
    attributes = {"by": "héloc", "names": ["a", "bc"], "raw": np.bytes_(b"x"), "flags": [True, False]}
    with h5py.File(write_features(project.features, project.scene, np.float16), "a") as file:
        file["b.png/keypoints"].attrs.update(attributes, nothing=h5py.Empty("f4"))
    project.through_hloc()
    with h5py.File(project.features) as old, h5py.File(project.out_h5) as new:
        np.testing.assert_equal(dict(new["b.png/keypoints"].attrs), dict(old["b.png/keypoints"].attrs))


def test_a_bug_of_ours_is_not_blamed_on_the_file(tmp_path):
    path = Project(tmp_path).features
    with pytest.raises(KeyError, match="ours"), hdf5.opened(path):
        raise KeyError("ours")
    with pytest.raises(mvref.InputError, match="damaged"), hdf5.opened(path) as root:
        hdf5.member(root, "absent")


WITHOUT_TIMERS = "import signal; signal.setitimer(signal.ITIMER_PROF, 0); del signal.setitimer"
WITHOUT_TIMERS += "; isolation._PATIENCE = 0.01"


@pytest.mark.parametrize(
    "fault",
    [
        "import os; os.abort()",
        "while True: pass",
        f"{WITHOUT_TIMERS}; isolation.step()\nwhile True: pass",
    ],
)
@pytest.mark.slow
def test_a_crash_or_a_hang_in_the_library_becomes_our_error(fault):
    code = "from mvref.io.hloc import isolation\nisolation._PATIENCE = 0.1\nisolation.step(file='x.h5')\n"
    with pytest.raises(mvref.InputError, match=r"x\.h5: the file is damaged"):
        isolation.isolated(exec, code + fault, {})


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("intact"))
    put(project.features, "a.png/descriptors", descriptors(0)[:, :4].T, compression="gzip")
    return project


KEYS = [f"a.png/{key}" for key in ("keypoints", "descriptors", "image_size", "scales")] + [
    "a.png",
    "a.png/b.png/matches0",
]
SHAPES = [(), (0,), (2,), (COUNT,), (COUNT, 2), (9, 2), (4, COUNT), (0, 2), (COUNT, 2, 1)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=int(os.environ.get("MVREF_FUZZ", 80)))
@given(
    st.sampled_from(KEYS),
    st.sampled_from(SHAPES),
    st.sampled_from(["f2", ">f8", "i2", "u8", "?", "S3", "c8"]),
    st.integers(0, 99),
)
@pytest.mark.slow
def test_damaged_datasets_give_a_result_or_our_error(intact, tmp_path_factory, key, shape, dtype, seed):
    folder = tmp_path_factory.mktemp("datasets")
    features, matches = (shutil.copy(path, folder / path.name) for path in (intact.features, intact.matches))
    noise = np.random.default_rng(seed).bytes(int(np.prod(shape)) * np.dtype(dtype).itemsize)
    put(matches if "matches" in key else features, key, np.frombuffer(noise, dtype).reshape(shape))
    try:
        scene = read_files(features, matches, None).scene
    except mvref.InputError as error:
        assert ".h5" in str(error)
    else:
        result = mvref.refine(intact.scene.images, scene.keypoints, scene.matches, scene.scores)
        assert np.isfinite(result.median_shift)


@settings(max_examples=int(os.environ.get("MVREF_FUZZ", 20)))
@given(
    file=st.sampled_from(["features.h5", "matches.h5"]), seed=st.integers(0, 2**32), count=st.integers(1, 6)
)
@pytest.mark.slow
def test_damaged_bytes_give_a_result_or_our_error(file, seed, count, intact, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bytes")
    features, matches = (shutil.copy(path, folder / path.name) for path in (intact.features, intact.matches))
    rng, data = np.random.default_rng(seed), np.fromfile(folder / file, np.uint8)
    near_content = rng.choice(np.flatnonzero(data[:-4]), count) + rng.integers(0, 4, count)
    data[near_content] = rng.integers(0, 256, count)
    data.tofile(folder / file)
    try:
        result = mvref.refine_hloc(intact.images, features, matches, folder / "out.h5")
    except mvref.InputError:
        assert not (folder / "out.h5").exists()
    else:
        assert (folder / "out.h5").exists() and np.isfinite(result.median_shift)
