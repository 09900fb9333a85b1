"""Sweeps, and what their tables say of their jobs, seeds and weights."""

import csv
import json
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

import mvref
from mvref.errors import InputError
from mvref.evaluation import gather
from mvref.evaluation.main import main
from mvref.evaluation.trained import Evaluations, gather_trainings
from mvref.io.outputs.cache import file_digest
from mvref.models.headers import shipped_weights
from mvref.models.storage import read_weights, write_weights
from mvref.runtime.sweeps import Job
from tests.evaluation.toy import TOY

ROOT = Path(__file__).parents[2]


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    """Runs the command in this process, and returns its exit code."""

    def run(*arguments):
        folders = (
            f"hydra.sweep.dir='{tmp_path}/out'",
            f"hydra.run.dir='{tmp_path}/out'",
            f"cache_dir='{tmp_path}/cache'",
        )
        quiet = "hydra/job_logging=none", "hydra/hydra_logging=none"
        monkeypatch.setattr(sys, "argv", ["evaluate.py", *arguments, *TOY, *folders, *quiet])
        try:
            main()
        except SystemExit as stop:
            return stop.code
        return 0

    return run


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    """Two files of the same name for `patchflow`, neither of which is the shipped one."""
    header, tensors = read_weights(shipped_weights("patchflow"))
    paths = [tmp_path_factory.mktemp("run") / "weights.safetensors" for _ in range(2)]
    for number, path in enumerate(paths):
        write_weights(header | {"scenes": {"training": [f"000{number}"]}}, tensors, path)
    return paths


def table(folder):
    return list(csv.DictReader((folder / "results.csv").read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
def test_a_sweep_runs_on_and_has_a_row_for_each_of_its_jobs_and_no_other(evaluate, tmp_path, capsys):
    assert evaluate("-m", "variant=a,b,c,d") == 0
    assert evaluate("-m", "task.mood=bad,buggy,fine") == 1
    assert [(row["data"], row["variant"], row["failure"]) for row in table(tmp_path / "out")] == [
        ("points", "raw", ""),
        ("points", "refined", ""),
        ("job 0", "task.mood=bad", "0: a bad mood"),
        ("job 1", "task.mood=buggy", "KeyError: 'a bug'"),
    ]
    assert "KeyError: 'a bug'" in capsys.readouterr().err
    assert [bool(run.rows) for run in gather.read_runs([tmp_path / "out"])] == [False, False, True, True]
    assert evaluate("-m", "typo=1") == 2 and "typo" in capsys.readouterr().err
    assert evaluate("-m", "task.mood=bad") == 2 and len(table(tmp_path / "out")) == 1


@pytest.mark.slow
def test_a_sweep_under_submitit_outlives_a_job_that_is_killed(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    settings = "task.mood=killed,fine", "hydra/launcher=submitit_local", f"hydra.sweep.dir='{tmp_path}'"
    command = [sys.executable, "evaluate.py", "-m", *TOY, *settings, f"cache_dir='{tmp_path}/cache'"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1, done.stderr
    assert [(row["data"], bool(row["failure"])) for row in table(tmp_path)][1:] == [
        ("points", False),
        ("job 0", True),
    ]


@pytest.mark.slow
def test_a_sweep_over_seeds_gives_one_row_and_a_gain_has_its_interval_in_every_format(evaluate, tmp_path):
    assert evaluate("-m", "seed=0,1,2") == 0
    _, refined = table(tmp_path / "out")
    assert [float(refined[key]) for key in ("error", "error_seed_sd", "seeds", "error_gain")] == [5, 1, 3, -1]
    # Student's 4.30 / sqrt(3) for the points, and as much again for the seeds.
    assert float(refined["error_gain_high"]) == pytest.approx(-1 + 2**0.5 * 2.48, abs=0.1)
    assert gather.main([str(tmp_path / "out"), "--output", str(tmp_path / "out/table.md")]) == 0
    for name in ("report.html", "results.tex", "table.md"):
        text = (tmp_path / "out" / name).read_text(encoding="utf-8")
        assert "5.0 (1.0)" in text and "-1.0 ± 3.5" in text and "refined - raw (3 points)" in text
        assert "s errors" in text


@pytest.mark.slow
def test_weights_go_to_their_aligner_and_name_its_row(evaluate, weights, tmp_path):
    given = f"refine.weights='{weights[0]}'"
    named = f"patchflow (weights.safetensors {file_digest(weights[0])[:8]})"
    assert evaluate("-m", "aligner=affine,learned,patchflow", given) == 0
    assert [(row["aligner"], row["ignored"]) for row in table(tmp_path / "out")[1:]] == [
        ("affine", "refine.weights=weights.safetensors"),
        ("learned", "refine.weights=weights.safetensors"),
        (named, ""),
    ]
    assert evaluate("aligner=affine", given) == 2
    assert evaluate(given) == 0 and table(tmp_path / "out")[1]["aligner"] == named

    record = json.loads((tmp_path / "out/metrics.json").read_text())
    assert record["mvref"]["version"] == mvref.__version__ and record["seen_scenes"] == {"training": ["0000"]}
    for name in ("metrics.json", "report.html", "results.tex"):
        text = (tmp_path / "out" / name).read_text(encoding="utf-8")
        assert file_digest(weights[0]) in text and tmp_path.parent.name not in text


@pytest.mark.slow
def test_the_users_files_are_never_replaced(evaluate, tmp_path, capsys):
    assert evaluate() == evaluate("seed=1") == 0
    before = (tmp_path / "out/metrics.json").read_bytes()
    for path in (tmp_path / "out/results.tex", tmp_path / "notes.md"):
        path.write_text("mine")
    assert (
        evaluate("seed=2")
        == gather.main([str(tmp_path / "out"), "--output", str(tmp_path / "notes.md")])
        == 2
    )
    assert (tmp_path / "out/results.tex").read_text() == (tmp_path / "notes.md").read_text() == "mine"
    assert (tmp_path / "out/metrics.json").read_bytes() == before
    assert "results.tex" in capsys.readouterr().err


def test_deeply_nested_metrics_are_refused_by_name(tmp_path, capsys):
    (tmp_path / "metrics.json").write_text("[" * 100_000)
    assert gather.main([str(tmp_path)]) == 2 and "metrics.json: not the metrics" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("mood", "exit_code"), [("fine", 0), ("bad", 1)])
def test_wandb_shows_a_failed_run_as_failed(evaluate, monkeypatch, tmp_path, mood, exit_code):
    monkeypatch.setitem(sys.modules, "wandb", wandb := Mock())
    evaluate("logger=wandb", f"task.mood={mood}")
    wandb.init.return_value.finish.assert_called_once_with(exit_code=exit_code)
    assert wandb.init.call_args.kwargs["id"] is None and str(tmp_path) not in str(
        wandb.init.call_args.kwargs["config"]
    )


@pytest.mark.slow
def test_trainings_end_in_one_table_beside_other_aligners(weights, tmp_path):
    task, overrides = TOY[0].removeprefix("task="), [TOY[1], f"cache_dir='{tmp_path}/cache'"]
    with pytest.raises(InputError, match="typo"):
        Evaluations([task], [*overrides, "typo=1"])
    plan = Evaluations([task], overrides, beside=["affine"])
    outcomes = [plan.run("patchflow", path, tmp_path / str(number)) for number, path in enumerate(weights)]
    jobs = [Job(value, varied=["rate=1", f"seed={seed}"]) for seed, value in enumerate(outcomes)]
    jobs.append(Job(error="diverged", number=2, varied=["rate=9", "seed=0"]))
    gather_trainings(tmp_path, jobs, lambda job: job.value)
    assert [(row["variant"], row["aligner"], row["seeds"]) for row in table(tmp_path)] == [
        ("raw", "", "2"),
        ("refined", "patchflow (trained rate=1)", "2"),
        ("refined", "affine", ""),
        ("rate=9 seed=0", "", ""),
    ]
