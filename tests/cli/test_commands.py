import re
from dataclasses import fields

import pytest
from PIL import Image

import mvref
from mvref.cli.commands import main
from mvref.options import Options
from mvref.photogrammetry.sfm.options import ReconstructOptions
from tests.io.samples import Project, assert_refused, run_python

LOADED = (
    "import sys\nfrom mvref.cli.commands import main\ntry: main(sys.argv[1:])\nfinally: print(*sys.modules)"
)


def test_help_loads_nothing_heavy():
    run = run_python("-c", LOADED, "refine", "--help")
    assert "--no-verify" in run.stdout
    assert not {"numpy", "cv2", "numba", "PIL"} & set(run.stdout.split())


@pytest.mark.slow
def test_refining_loads_only_what_it_needs(tmp_path):
    run = run_python("-c", LOADED, *Project(tmp_path).colmap_command, "--no-verify", "--aligner", "affine")
    assert re.search(
        r"Moved \d+ of 192 keypoints by a median of [\d.]+ px in [\d.]+ s. Left \d+ of 180", run.stdout
    )
    assert not run.stderr  # no bar is drawn into a log
    heavy = {"torch", "pytorch_lightning", "pycolmap", "matplotlib", "h5py", "skimage", "hydra", "tifffile"}
    assert not heavy & set(run.stdout.split())


@pytest.mark.slow
def test_saving_a_png_works_after_pycolmap_was_the_first_import(tmp_path):
    code = "import mvref.colmap_api, PIL.Image, sys; PIL.Image.effect_noise((500, 500), 9).save(sys.argv[1])"
    assert run_python("-c", code, tmp_path / "x.png").returncode == 0


def test_python_m_and_version():
    assert run_python("-m", "mvref", "--version").stdout == f"mvref {mvref.__version__}\n"


def test_every_option_has_a_flag_that_reaches_it(tmp_path, monkeypatch):
    def record(images, database, output, **options):
        seen.update(options)
        raise mvref.InputError("enough")

    seen = {}
    monkeypatch.setattr("mvref.keypoints.api.refine_colmap", record)
    flags = (
        "--aligner patchflow --weights w --device cpu --threads 3 --max-edge 800 --partition intra "
        "--solver ceres --intra-scale 2 --inter-scale 0.5 --max-shift 4 --constant-flow --skip-unreadable "
        "--precision tf32 --rounds 2 --memory 2 --work-dir d --slurm 4 --slurm-option time=30 "
        "--slurm-option comment=a=b --aligner-setting side=9 --aligner-setting name=x"
    )
    main(["refine", "--images", "i", "--database", "d", "--output", str(tmp_path / "o"), *flags.split()])
    assert seen.keys() == {field.name for field in fields(Options)}
    options = Options(**seen)
    assert (options.max_edge, options.slurm_options) == (800, {"time": "30", "comment": "a=b"})
    assert options.aligner_settings == {"side": 9, "name": "x"}


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"threads": True}, "threads must be a whole number from 1"),
        ({"max_edge": None}, "max_edge must be a whole number from 32"),
        ({"focal": float("nan")}, "focal must be a positive number"),
        ({"camera": "both"}, "camera must be one of auto, single"),
        ({"depth": "yes"}, "depth must be True or False"),
        ({"calibration": 3}, "calibration must be a path"),
        ({"feature": None}, "feature must be a name"),
        ({"calibration": "a.txt", "focal": 900}, "either it or --focal"),
    ],
)
def test_an_options_declaration_checks_its_value(values, cause):
    with pytest.raises(mvref.InputError, match=cause):
        ReconstructOptions.of(**values)


def test_only_the_options_that_were_changed_enter_their_stages_key():
    options = ReconstructOptions(threads=3, seed=0, mapper="global", focal=900, rounds=1)
    assert options.changed("matching", "mapping") == {"focal": "900", "mapper": "global"}
    assert options.changed("refinement") == {"rounds": "1"} and not options.changed("dataset")


def test_flags_that_do_not_fit_are_refused(tmp_path, capsys):
    project = Project(tmp_path)
    assert_refused([*project.colmap_command, "--pairs", "p"], tmp_path, capsys, "--pairs")
    assert_refused([*project.hloc_command, "--no-verify"], tmp_path, capsys, "--no-verify")
    assert_refused([*project.hloc_command[:5], "--output", project.out_h5], tmp_path, capsys, "--matches")
    assert_refused([*project.colmap_command, "--threads", "0"], tmp_path, capsys, "threads")
    assert_refused([*project.colmap_command, "--aligner", "best"], tmp_path, capsys, "best", "affine")
    assert_refused([*project.colmap_command, "--images", "nowhere"], tmp_path, capsys, "nowhere")


@pytest.mark.parametrize("words", [[], ["refine"], ["demo", "--out", "x"]])
def test_usage_errors_exit_with_2(words):
    with pytest.raises(SystemExit, match="2"):
        main(words)


@pytest.mark.slow
def test_a_work_folder_that_the_user_named_is_kept(tmp_path):
    project = Project(tmp_path)
    assert main([*project.colmap_command, "--no-verify", "--work-dir", str(tmp_path / "mine")]) == 0
    assert any((tmp_path / "mine").rglob("*.npz"))


@pytest.mark.slow
def test_the_demo_measures_a_gain_and_can_be_run_again(tmp_path, capsys):
    (tmp_path / "report.html").write_text("from an earlier run")
    assert main(["demo", "--output", str(tmp_path)]) == 0
    before, after = map(float, re.findall(r"Median error \w+: ([\d.]+) px", capsys.readouterr().out))
    assert after < 0.6 * before
    with Image.open(tmp_path / "demo.png") as picture:
        assert picture.size == (1200, 700)
    assert f"{after:.2f} px" in (tmp_path / "report.html").read_text()
