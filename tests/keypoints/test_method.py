import numpy as np
import pytest

from mvref.aligners.affine import AffineAligner
from tests.io.samples import Sample, disagreement, sample


def rough():
    rng = np.random.default_rng(0)
    return sample().with_keypoints(lambda points: points + rng.normal(0, 1.2, points.shape))


@pytest.mark.parametrize("options", [{}, {"rounds": 2}, {"partition": "full"}])
def test_names_and_order_change_nothing(options):
    scene, rng = rough(), np.random.default_rng(0)
    renamed = dict(zip(scene.images, ["z.png", "m.png", "0.png"], strict=True))
    order = {name: rng.permutation(len(points)) for name, points in scene.keypoints.items()}
    place = {name: np.argsort(permutation) for name, permutation in order.items()}
    shuffled = Sample(
        {renamed[name]: image for name, image in reversed(scene.images.items())},
        {renamed[name]: points[order[name]] for name, points in reversed(scene.keypoints.items())},
        {
            (renamed[b], renamed[a]): rng.permutation(np.c_[place[b][rows[:, 1]], place[a][rows[:, 0]]])
            for (a, b), rows in reversed(scene.matches.items())
        },
    ).refine(**options)
    for name, points in scene.refine(**options).items():
        np.testing.assert_array_equal(shuffled[renamed[name]], points[order[name]])


def test_a_second_round_brings_rough_keypoints_closer():
    assert disagreement(rough().refine(rounds=2)) < disagreement(rough().refine(rounds=1))


def test_the_bound_holds_over_all_rounds():
    scene = rough()
    refined = scene.refine(rounds=3, max_shift=0.5)
    shifts = [refined[name] - points for name, points in scene.keypoints.items()]
    assert np.abs(shifts).max() == pytest.approx(0.5)


def test_images_are_prepared_once_if_they_all_fit_in_the_cache(monkeypatch):
    calls, prepare = [], AffineAligner.prepare
    monkeypatch.setattr(AffineAligner, "prepare", lambda *arguments: calls.append(1) or prepare(*arguments))
    kept = sample().refine(check_photos=False, rounds=2)
    assert len(calls) == 3
    monkeypatch.setattr(AffineAligner, "view_bytes", lambda *arguments: 10**15)
    again = sample().refine(check_photos=False, rounds=2)
    assert len(calls) == 9
    np.testing.assert_array_equal(list(kept.values()), list(again.values()))


def test_each_round_resumes_from_its_own_shards(tmp_path, monkeypatch):
    first = sample().refine(check_photos=False, rounds=2, work_dir=tmp_path)
    monkeypatch.setattr(AffineAligner, "align", None)
    again = sample().refine(check_photos=False, rounds=2, work_dir=tmp_path)
    np.testing.assert_array_equal(list(first.values()), list(again.values()))
    assert len(list(tmp_path.glob("flows-*"))) == 2
