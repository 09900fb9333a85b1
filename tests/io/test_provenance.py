from pathlib import Path

import pytest

from mvref.io.provenance import without_paths


@pytest.mark.parametrize(
    ("given", "shared"),
    [
        ("/home/ada/My Photos/scene", "scene"),
        ("C:\\Users\\ada\\w.ckpt", "w.ckpt"),
        ("~/data/hpatches/", "hpatches"),
        ("weights=/home/ada/w.ckpt", "weights=w.ckpt"),
        ("/home/ada/a.png: cannot read it; see '/var/log/b'", "a.png: cannot read it; see 'b'"),
        ({"roots": [Path("/data/a"), Path("data/b")], "n": 1}, {"roots": ["a", "data/b"], "n": 1}),
        *(
            (text, text)
            for text in ("val/real/epe", "../a/b", "https://host/a/b", "0.5 / 1 / 2", "hydra/launcher")
        ),
    ],
)
def test_absolute_paths_are_cut_to_their_last_name(given, shared):
    assert without_paths(given) == shared
