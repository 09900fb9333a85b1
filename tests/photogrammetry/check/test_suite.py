"""A quick slice of the suite."""

import pytest

from tests.photogrammetry.check.suite import RIGHT, SLIGHT, SOUND, judge_scene, overlaid
from tests.photogrammetry.sfm.scenes import camera, photo


@pytest.mark.slow
def test_sound_cameras_are_good_faulty_ones_are_not_and_none_beats_the_truth():
    angles = {f"{number}.png": 7 * number - 28 for number in range(9)}
    images = overlaid({name: photo(angle).copy() for name, angle in angles.items()}, seed=4)
    outcome = judge_scene(images, {name: camera(angle) for name, angle in angles.items()}, seed=4)
    for fault, verdict in outcome.verdicts.items():
        assert fault in SLIGHT or (verdict == "good") == (fault in SOUND), fault
        assert outcome.against_truth[fault] in (("same", "worse") if fault in RIGHT else ("worse",)), fault
    assert not [key for key in outcome.orders if key[0] == "better" and key[1] not in SLIGHT]
