"""Results of version 3 hold gains, weights and what their task declared, and need no plug-in to be shown."""

from pathlib import Path

from mvref.evaluation.gather import read_runs
from mvref.evaluation.report.tables import make_tables


def test_version_3_results_open():
    (run,) = read_runs([Path(__file__).with_name("v3")])
    (table,) = make_tables([run])
    assert (table.title, run.plots["errors"].x, run.seen_scenes) == ("Errors", "x", {"training": ["0015"]})
    assert table.rows[-1][2:] == [
        "refined - raw (3 pairs)",
        "patchflow (best.ckpt abababab) (has seen 0015)",
        "-2.0 ± 2.5",
    ]
