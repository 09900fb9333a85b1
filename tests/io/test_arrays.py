from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mvref
from tests.io.samples import COUNT, MATCHED, NAMES, assert_same, disagreement, sample

AB = ("a.png", "b.png")


def frozen(array):
    array.flags.writeable = False
    return array


def tensor(array):
    import torch

    return torch.from_numpy(array).requires_grad_(array.dtype.kind == "f")


KINDS = {
    "lists": np.ndarray.tolist,
    "tensors": tensor,
    "strided": lambda array: np.asfortranarray(np.repeat(array, 2, axis=0))[::2],
    "read-only": frozen,
    "float64": lambda array: array.astype(np.float64),
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_array(kind):
    parts = ({key: KINDS[kind](value) for key, value in part.items()} for part in vars(sample()).values())
    assert_same(mvref.refine(*parts).keypoints)


@pytest.mark.parametrize(
    ("given", "returned"), [(np.float16, np.float32), (np.int32, np.float64), (np.uint8, np.float64)]
)
def test_coarse_types_come_back_wide_enough_for_the_refinement(given, returned):
    refined = sample().with_keypoints(lambda points: points.astype(given)).refine()
    assert refined["a.png"].dtype == returned
    assert disagreement(refined) < 0.15


@pytest.mark.parametrize(
    "convert",
    [
        lambda rgb: rgb / 255,
        lambda rgb: rgb.astype(np.uint16) * 257,
        Image.fromarray,
        lambda rgb: np.dstack([rgb, rgb[..., 0]]),
    ],
)
def test_kinds_of_image(convert):
    scene = sample()
    assert_same(
        replace(scene, images={name: convert(image) for name, image in scene.images.items()}).refine()
    )


@pytest.mark.parametrize("names", [(0, 1, 2), tuple(map(Path, NAMES))])
def test_names_come_back_as_given(names):
    refined = sample().renamed(names).refine()
    assert tuple(refined) == names
    assert_same(refined)


def test_inputs_are_untouched_and_unmatched_keypoints_keep_their_bits():
    scene = sample().with_keypoints(lambda points: np.r_[points, [[1e-300, -0.0]]] + 0.1)
    copy = scene.with_keypoints(np.copy)
    refined = scene.refine()
    np.testing.assert_equal(
        (scene.keypoints, scene.images, scene.matches), (copy.keypoints, sample().images, sample().matches)
    )
    for name in NAMES:
        assert refined[name][MATCHED:].tobytes() == scene.keypoints[name][MATCHED:].tobytes()
        assert not np.shares_memory(refined[name], scene.keypoints[name])


@pytest.mark.parametrize("matches", [{}, {AB: []}, {AB: np.empty((0, 2))}])
def test_no_matches(matches):
    scene = replace(sample(), matches=matches)
    np.testing.assert_equal(scene.refine(), scene.keypoints)
    assert mvref.refine({}, {}, {}).keypoints == {}


def test_one_match():
    scene = sample()
    result = mvref.refine(scene.images, scene.keypoints, {AB: scene.matches[AB][:1]})
    assert result.matches == 1 and result.moved in (1, 2)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_non_finite_keypoint_or_score_spoils_no_other(value):
    scene = sample()
    scene.keypoints["a.png"][3, 0] = value
    scores = {pair: np.r_[np.ones(MATCHED - 1), value] for pair in scene.matches}
    refined = scene.refine(scores)
    assert refined["a.png"][3].tobytes() == scene.keypoints["a.png"][3].tobytes()
    assert sum((~np.isfinite(points)).sum() for points in refined.values()) == 1
    assert disagreement(refined) < 0.15


def test_threads_do_not_change_the_keypoints():
    first, *others = (sample().refine(threads=threads) for threads in (1, 1, 2, 5))
    for other in others:
        np.testing.assert_equal(other, first)


@pytest.mark.parametrize(
    ("part", "key", "value", "message"),
    [
        ("keypoints", "b.png", np.zeros((COUNT, 3)), r"b\.png.*\(64, 3\)"),
        ("keypoints", "b.png", [[1, 2], [3]], r"b\.png"),
        ("keypoints", "b.png", None, r"b\.png"),
        ("keypoints", "b.png", np.broadcast_to(np.float32(0), (10**11, 2)), r"b\.png.*limit"),
        ("matches", AB, [[0, COUNT]], r"a\.png and b\.png.*out of range"),
        ("matches", AB, [[-1, 0]], r"a\.png and b\.png.*out of range"),
        ("matches", AB, [[2**32, 0]], r"a\.png and b\.png.*out of range"),
        ("matches", AB, [[0.5, 1]], r"a\.png and b\.png.*whole"),
        ("matches", AB, [1, 2, 3], r"a\.png and b\.png.*shape"),
        ("matches", AB, np.broadcast_to(0, (10**11, 2)), r"a\.png and b\.png.*limit"),
        ("matches", ("a.png", "z.png"), [[0, 0]], r"z\.png"),
        ("matches", "ab", [[0, 0]], "not a pair"),
        ("scores", AB, [1.0], r"a\.png and b\.png.*shape"),
        ("scores", AB[::-1], np.ones(MATCHED), r"b\.png and a\.png"),
        ("images", "c.png", np.zeros((3, 180, 240)), r"c\.png.*\(3, 180, 240\)"),
        ("images", "c.png", np.broadcast_to(np.uint8(0), (10**5, 10**5)), r"c\.png.*limit"),
        ("images", "c.png", "no/such/file.png", r"c\.png.*missing"),
    ],
)
def test_errors_name_the_image_or_pair(part, key, value, message):
    arguments = vars(sample()) | {"scores": {}}
    arguments[part][key] = value
    with pytest.raises(ValueError, match=message):
        mvref.refine(**arguments)


def test_an_unknown_option_is_an_error():
    with pytest.raises(mvref.InputError, match="max_egde"):
        sample().refine(max_egde=800)


def test_refine_pair_moves_only_the_second_points():
    scene = sample()
    refined = dict(scene.keypoints)
    for name in NAMES[1:]:
        rows = scene.matches["a.png", name]
        points0, points1 = scene.keypoints["a.png"][rows[:, 0]], scene.keypoints[name][rows[:, 1]]
        points0[0] = np.nan
        located = mvref.refine_pair(
            scene.images["a.png"], scene.images[name], frozen(points0), frozen(points1)
        )
        assert located.dtype == np.float32 and located[0].tobytes() == points1[0].tobytes()
        refined[name][rows[:, 1]] = located
    assert disagreement(refined) < 0.15


def test_refine_pair_checks_its_input():
    image = sample().images["a.png"]
    assert mvref.refine_pair(image, image, [], []).shape == (0, 2)
    with pytest.raises(mvref.InputError, match="points0 has 2 points and points1 has 1"):
        mvref.refine_pair(image, image, np.ones((2, 2)), np.ones((1, 2)))
    with pytest.raises(mvref.InputError, match=r"gone\.png"):
        mvref.refine_pair(image, "gone.png", np.ones((1, 2)), np.ones((1, 2)))
