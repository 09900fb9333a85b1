from pathlib import Path

from mvref.photogrammetry.formats.positions import read_world


def test_the_record_of_a_reconstructions_world_still_opens():
    place, choice = read_world(Path(__file__).with_name("world-v1.json"))
    assert place == {"system": "ENU", "latitude": 46.5, "longitude": -91.25, "height": 198.5}
    assert choice == ["gps"]
