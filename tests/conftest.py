import os
import zlib  # noqa: F401  (before any test imports pycolmap; see mvref/colmap_api.py)
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["WANDB_ERROR_REPORTING"] = "false"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MVREF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set MVREF_TEST_DATA to its folder")
    return Path(folder).resolve()
