import os
import zlib  # noqa: F401  (before any test imports pycolmap; see mvref/colmap_api/loading.py)
from pathlib import Path

import pytest
from hypothesis import settings

SLOW_FILES = ("test_slurm.py", "test_install.py", "test_plugins.py", "test_rules.py", "test_accuracy.py")

os.environ["WANDB_ERROR_REPORTING"] = "false"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--require-real-data", action="store_true", help="fail the real-data tests that skip")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames or item.path.name in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
    # The longest files start first, so that no process is left running one of them alone at the end.
    items.sort(key=lambda item: item.path.name not in ("test_slurm.py", "test_install.py", "test_tasks.py"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    needs_only_real_data = "real_data" in item.fixturenames and not item.get_closest_marker("other_weights")
    if report.skipped and needs_only_real_data and item.config.getoption("--require-real-data"):
        report.outcome, report.longrepr = "failed", f"a real-data test skipped: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MVREF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set MVREF_TEST_DATA to its folder")
    return Path(folder).resolve()
