"""Raw and refined go through the same code, in every task that has a config."""

import pytest

from mvref.evaluation.job import evaluate
from mvref.io.config import shipped_names
from tests.evaluation.coarse import COARSE
from tests.evaluation.worlds import configured

TINY = {
    "alignment": ("task.pairs=1", "scenes=[wide]"),
    "gain": ("task.seeds=2",),
    "localization": ("task.queries=2",),
    "relative_pose": ("task.seeds=2",),
}


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(shipped_names("task")) - {"cameras"}))  # it takes no plug-in
def test_an_aligner_that_moves_nothing_has_the_figures_of_raw(name, scene, sequences, cache, tmp_path):
    config = configured(f"task={name}")
    settings = [f"cache_dir='{cache}'", "threads=1", "refine.aligner=tests.evaluation.still:Still", COARSE]
    if config["data_root"] is not None:
        settings.append(
            f"data_root='{sequences / 'v_b' if config['task']['dataset'] == 'hpatches' else scene}'"
        )
    config = configured(f"task={name}", *settings, *TINY.get(name, ()))
    outcome = evaluate(config, tmp_path)
    sides = {side: [row for row in outcome.rows if row.variant == side] for side in ("raw", "refined")}
    assert sides["raw"] and not outcome.failures
    for raw, refined in zip(*sides.values(), strict=True):
        figures = {key: value for key, value in raw.metrics.items() if value is not None}
        assert (raw.table, raw.dataset) == (refined.table, refined.dataset)
        assert figures == {key: refined.metrics[key] for key in figures}
        assert all(gain == [0, 0, 0] for gain in refined.gains.values())
    curves = {side: [one.y for one in outcome.curves if one.variant.endswith(side)] for side in sides}
    assert not curves["raw"] or curves["raw"] == curves["refined"][-len(curves["raw"]) :]
