import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from hydra.utils import get_class

from mvref.evaluation import gather
from mvref.features import feature_names, load_feature
from mvref.options import Options
from tests.evaluation.worlds import configured, quick

ROOT = Path(__file__).parents[2]


def command(folder, *arguments, module=False):
    start = ["-m", "mvref.evaluation"] if module else [ROOT / "evaluate.py"]
    return subprocess.run(
        [sys.executable, *start, *arguments], cwd=folder, capture_output=True, text=True, timeout=300
    )


@pytest.mark.slow
def test_a_sweep_ends_with_one_table_and_can_be_gathered(sequences, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for variable in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / "wandb-home"))
    settings = "task=hpatches", "feature=sift,surf", "logger=wandb", "logger.offline=true"
    done = command(tmp_path, "-m", *settings, *quick(sequences / "v_b", "cache"))
    assert done.returncode == 0, done.stderr
    (sweep,) = tmp_path.glob("multirun/*/*")
    assert sorted(str(path.parent.relative_to(sweep)) for path in sweep.rglob("report.html")) == [
        ".",
        "0",
        "1",
    ]

    for folder in (sweep, sweep / "0"):
        assert (folder / "results_accuracy.pdf").read_bytes().startswith(b"%PDF")
        assert "all & sift & refined & affine" in (folder / "results.tex").read_text()
        assert '"hpatches","all","sift","raw","",""' in (folder / "results.csv").read_text()
    runs = list(sweep.glob("*/wandb/offline-run-*/run-*.wandb"))
    assert len(runs) == 2 and all(b"hpatches/all/refined/mma_1px" in run.read_bytes() for run in runs)
    assert len(list(sweep.glob("0/wandb/offline-run-*/files/media/table/hpatches*.json"))) == 3

    assert gather.main([str(sweep), "--output", str(tmp_path / "table.md")]) == 0
    table = capsys.readouterr().out
    assert table in done.stdout
    assert "39.49" not in table and "refined - raw (5 pairs)" in table
    assert "| all | surf | refined | affine |" in (tmp_path / "table.md").read_text()
    assert (tmp_path / "table_accuracy.png").is_file()

    newer = json.loads((sweep / "0" / "metrics.json").read_text()) | {"version": 99}
    (sweep / "0" / "metrics.json").write_text(json.dumps(newer))
    assert gather.main([str(sweep)]) == 2
    assert "newer mvref" in capsys.readouterr().err


@pytest.mark.slow
def test_an_experiment_goes_on_past_a_scene_that_is_absent(scene, tmp_path):
    experiment = ["-cd", ROOT / "experiments", "-cn", "ablation", "feature=sift", "ablation=intra,full"]
    done = command(tmp_path, *experiment, "scenes=[rendered,facade]", *quick(scene.parent, "cache"))
    summary = done.stdout.rpartition("Triangulation with")[2]
    assert done.returncode == 1, done.stderr
    assert [line.split()[2] for line in summary.splitlines() if line.startswith("rendered")] == [
        "raw",
        "intra",
        "full",
    ]
    assert "Failed: facade" in summary


@pytest.mark.slow
def test_a_missing_dataset_exits_with_2_and_no_traceback(tmp_path):
    done = command(tmp_path, "task=hpatches", module=True)
    assert done.returncode == 2
    assert str(Path("data/hpatches")) in done.stderr
    assert "Traceback" not in done.stderr


def test_refine_has_the_defaults_of_options():
    assert configured()["refine"] == asdict(Options(progress=True))
    assert Options.of(**configured("refine.partition=none")["refine"]).partition == "none"


@pytest.mark.parametrize("name", feature_names())
def test_hydra_and_python_give_the_same_feature(name):
    config = configured(f"feature={name}")["feature"]
    assert get_class(config.pop("_target_"))(**config) == load_feature(name)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_job_of_an_experiment_composes(path):
    with initialize_config_dir(str(path.parent), version_base="1.3"):
        search = "hydra.searchpath=[pkg://mvref.conf]"
        swept = compose(path.stem, [search], return_hydra_config=True).hydra.sweeper.params
        for override in [f"{key}={value}" for key, values in swept.items() for value in values.split(",")]:
            config = compose(path.stem, [search, override])
            options = get_class(config.task._target_).options_type.of(**config.refine)
            is_the_papers = config.task.name not in ("alignment", "cameras", "gain", "relative_pose")
            assert options.aligner == "patchflow" or not is_the_papers
            assert all(get_class(config[group]._target_) for group in ("task", "feature", "matcher", "pairs"))
