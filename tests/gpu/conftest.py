"""These tests run only when this folder is named, as by `make test-gpu`.

MVREF_TEST_DEVICE=cpu runs their logic where there is no GPU.
"""

import os
from pathlib import Path

import pytest


def pytest_ignore_collect(config):
    named = (Path(config.invocation_params.dir, one.partition("::")[0]).resolve() for one in config.args)
    return None if any(path.is_relative_to(Path(__file__).resolve().parent) for path in named) else True


@pytest.fixture(scope="session", autouse=True)
def device():
    from mvref.models.devices import explain_device

    choice = explain_device(os.environ.get("MVREF_TEST_DEVICE", "auto"))
    if choice.name != "cuda" and "MVREF_TEST_DEVICE" not in os.environ:
        pytest.exit(f"these tests need an NVIDIA GPU, and {choice.reason}", returncode=1)
    return choice.name
