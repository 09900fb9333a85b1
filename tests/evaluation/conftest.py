import pytest

from tests.evaluation.worlds import write_eth3d, write_sequence


@pytest.fixture(scope="session")
def scene(tmp_path_factory):
    return write_eth3d(tmp_path_factory.mktemp("eth3d") / "rendered")


@pytest.fixture(scope="session")
def sequences(tmp_path_factory):
    root = tmp_path_factory.mktemp("hpatches")
    for seed, (name, extension) in enumerate(
        [("i_a", "ppm"), ("v_b", "png"), ("v_c", "webp"), ("v_talent", "png")]
    ):
        write_sequence(root / name, extension, seed)
    return root
