"""What surrounds the method: finding and checking the input, and writing the output."""

import json
import logging
import shutil

import numpy as np
import pytest
from PIL import Image

import mvref
from mvref.cli import main
from mvref.colmap_api import pycolmap
from mvref.geometry.cameras import Camera
from mvref.io.colmap.model import build_model, read_model, write_model
from mvref.photogrammetry.formats.transforms import Transforms
from tests.io import posed
from tests.io.posed import assert_same_cameras, replace_method, write_project
from tests.io.samples import assert_refused, snapshot, write_images


@pytest.fixture
def project(tmp_path):
    return write_project(tmp_path / "project")


@pytest.fixture
def calls(monkeypatch):
    return replace_method(monkeypatch, lambda model: posed.truth())


def command(model, output, *flags):
    return ["refine", "--model", str(model), "--output", str(output), *map(str, flags)]


def names_in(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize(("text", "rigs"), [(False, True), (True, False)])
def test_the_output_mirrors_the_input(tmp_path, calls, capsys, text, rigs):
    project = write_project(tmp_path / "project", text=text, rigs=rigs)
    before = snapshot(project)
    for index, place in enumerate((".", "sparse", "sparse/0")):
        out = tmp_path / str(index)
        assert main(command(project / place, out, "--intrinsics", "focal")) == 0
        assert names_in(out) - {".mvref", "photos.json"} == names_in(project / "sparse/0")
        assert_same_cameras(pycolmap.Reconstruction(out), posed.truth())
        assert_same_cameras(calls[-1].model, posed.rough())
    assert calls[0].options.intrinsics == "focal" and calls[0].options.progress
    assert "from 1.500 to 0.150 px" in capsys.readouterr().out
    assert snapshot(project) == before


def test_a_transforms_json_comes_with_its_points_and_can_be_refined_again(project, tmp_path, calls):
    path = tmp_path / "new/cameras.json"
    for flags in ([], ["--overwrite"]):
        assert main(command(project, path, *flags)) == 0
    assert names_in(path.parent) == {"cameras.json", "cameras_points.ply"}
    assert_same_cameras(Transforms(path).model, posed.truth())

    assert main(command(path, tmp_path / "again")) == 0
    assert calls[-1].model.num_points3D() == posed.truth().num_points3D()
    assert calls[-1].photos.sources["0.png"].samefile(project / "images/0.png")
    assert "images.bin" in names_in(tmp_path / "again")


def test_models_and_photos_in_memory(calls, tmp_path):
    result = mvref.refine_model(posed.photos(), model := posed.rough(), threads=1)
    assert calls[0].model is model and result.model.num_points3D()
    model.frames[1].rig_from_world.translation[0] = np.nan
    refusals = [
        ((posed.photos(), model), "0.png.*not a finite"),
        ((None, posed.rough()), "where its photos are"),
        ((posed.photos(), 3), "not int"),
        ((posed.photos(), posed.rough(), tmp_path / "t.json"), "must be a folder"),
    ]
    for arguments, cause in refusals:
        with pytest.raises(mvref.InputError, match=cause):
            mvref.refine_model(*arguments)
    with pytest.raises(mvref.InputError, match="unknown option intrinsic;"):
        mvref.refine_model(posed.photos(), posed.rough(), intrinsic="all")


def test_missing_photos_are_named_until_too_few_are_left(project, tmp_path, calls, capsys):
    for name in posed.NAMES[:3]:
        (project / "images" / name).unlink()
    assert main(command(project, tmp_path / "a")) == 0
    printed = capsys.readouterr().out
    assert "3 of the 6 listed photos are not in" in printed and "0.png, 1.png, 2.png" in printed
    (project / "images/3.png").unlink()
    assert_refused(command(project, tmp_path / "b"), tmp_path, capsys, "only 2 of its 6", "3.png")
    shutil.rmtree(project / "images")
    assert_refused(command(project, tmp_path / "b"), tmp_path, capsys, project / "images", "--images")


def test_unreadable_photos_are_refused_or_skipped(project, tmp_path, calls, capsys):
    (project / "images/4.png").write_bytes(b"")
    assert_refused(command(project, tmp_path / "a"), tmp_path, capsys, "4.png", "empty", "--skip-unreadable")
    assert main(command(project, tmp_path / "a", "--skip-unreadable")) == 0
    assert len(calls[0].photos.sources) == 5


@pytest.mark.parametrize(
    ("size", "orientation", "code", "words"),
    [
        ((107, 80), 1, 0, "scaled copies"),
        ((640, 480), 1, 0, "scaled copies"),
        ((240, 320), 6, 0, "EXIF orientation"),
        ((240, 320), 1, 2, "rotated by 90 degrees"),
        ((320, 236), 1, 2, "320 x 236 and its camera 320 x 240, which is another aspect ratio"),
    ],
)
def test_photos_of_another_size(project, tmp_path, calls, capsys, size, orientation, code, words):
    exif = Image.Exif()
    exif[274] = orientation
    Image.new("RGB", size).save(project / "images/1.png", "JPEG", exif=exif)
    assert main(command(project, tmp_path / "out")) == code
    assert words in "".join(capsys.readouterr())
    assert all(np.greater(*call.photos.size("1.png")) for call in calls) and len(calls) == (code == 0)


def test_masks_come_from_a_folder_or_from_the_frames(project, tmp_path, calls, capsys):
    mask = np.full((240, 320), 255, np.uint8)
    mask[:100] = 0
    write_images(project / "masks", {f"{name}.png": mask for name in posed.NAMES})
    assert main(command(project, project / "a.json", "--masks", project / "masks")) == 0
    content = json.loads((project / "a.json").read_text())
    for frame in content["frames"]:
        frame["mask_path"] = "masks/0.png.png"
    (project / "a.json").write_text(json.dumps(content))
    assert main(command(project / "a.json", tmp_path / "b")) == 0
    assert [call.masks.read("3.png").sum() for call in calls] == [140 * 320] * 2
    assert_refused(command(project, tmp_path / "c", "--masks", "nowhere"), tmp_path, capsys, "nowhere")


def test_overwrite_replaces_only_what_mvref_wrote(project, tmp_path, calls, capsys):
    out = tmp_path / "out"
    out.mkdir()
    assert main(command(project, out, "--report", out / "report.html")) == 0
    assert_refused(command(project, out), tmp_path, capsys, out, "--overwrite")
    assert main(command(project, out, "--overwrite")) == 0
    assert "report.html" not in names_in(out)

    (out / "notes.txt").write_text("mine")
    assert_refused(command(project, out, "--overwrite"), tmp_path, capsys, "notes.txt")
    (out / "notes.txt").unlink()
    write_model(posed.rough(), out)
    assert_refused(command(project, out, "--overwrite"), tmp_path, capsys, "images.bin", "changed")
    write_model(posed.rough(), tmp_path / "theirs")
    assert_refused(command(project, tmp_path / "theirs", "--overwrite"), tmp_path, capsys, "did not write")
    (tmp_path / "theirs.json").write_text('{"frames": [{"file_path": "a.png"}]}')
    assert_refused(
        command(project, tmp_path / "theirs.json", "--overwrite"), tmp_path, capsys, "did not write"
    )
    (tmp_path / "new_points.ply").write_text("ply")
    assert_refused(command(project, tmp_path / "new.json", "--overwrite"), tmp_path, capsys, "new_points.ply")
    assert len(calls) == 2


def test_inputs_are_never_outputs(project, tmp_path, calls, capsys):
    images = ("--images", project / "images", "--overwrite")
    for own in (tmp_path / "own", tmp_path / "own.json"):
        assert main(command(project, own)) == 0
        assert_refused(command(own, own, *images), tmp_path, capsys, "never replaces")
    for target in (project, project / "images", project / "sparse/0"):
        assert_refused(command(project, target, *images), tmp_path, capsys, "never replaces")
    for page in (project / "images/0.png", tmp_path / "new.json"):
        words = command(project, tmp_path / "new.json", "--report", page, *images)
        assert_refused(words, tmp_path, capsys, "never replaces")


def test_a_report_never_replaces_the_projects_other_files(project, tmp_path, calls, capsys):
    (project / "elsewhere").mkdir()
    for name in ("elsewhere/mask.png", "elsewhere/transforms.json", "elsewhere/images.txt"):
        (project / name).write_text("mine")
        words = command(project, tmp_path / "out", "--report", project / name, "--overwrite")
        assert_refused(words, tmp_path, capsys, name, "did not write")
    assert not calls


def test_edited_cameras_and_points_are_kept(project, tmp_path, calls):
    words = command(project, tmp_path / "out.json", "--overwrite")
    assert main(words) == main(words) == 0 and not list(tmp_path.glob("*.kept*"))
    edited = {}
    for name in ("out.json", "out_points.ply"):
        (tmp_path / name).write_bytes(content := (tmp_path / name).read_bytes() + b"\n")
        edited[name.replace(".", ".kept.")] = content
    assert main(words) == 0
    assert {path.name: path.read_bytes() for path in tmp_path.glob("*.kept*")} == edited


def test_quiet_and_verbose(project, tmp_path, monkeypatch, capsys):
    def talk(model):
        for level in ("DEBUG", "INFO", "WARNING"):
            logging.getLogger("mvref.photogrammetry.refine").log(getattr(logging, level), level)
        return model

    replace_method(monkeypatch, talk)
    for flags, heard in (
        ([], "INFO WARNING"),
        (["--quiet"], "WARNING"),
        (["--verbose"], "DEBUG INFO WARNING"),
    ):
        assert main(command(project, tmp_path / "out", "--overwrite", *flags)) == 0
        printed = capsys.readouterr()
        assert printed.err.split() == heard.split() and bool(printed.out) == ("--quiet" not in flags)


def test_the_current_folder_can_be_the_output(project, tmp_path, calls, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for flags in ([], ["--overwrite"]):
        assert main(command(project, ".", *flags)) == 0
        assert_same_cameras(read_model("."), posed.truth())
    assert len(names_in(tmp_path / "here")) == 7


@pytest.mark.parametrize("name", ["out", "out.json"])
@pytest.mark.parametrize(("fault", "code"), [(KeyboardInterrupt, 130), (OSError("No space left"), 1)])
def test_a_failed_run_leaves_the_earlier_output_whole(
    project, tmp_path, calls, monkeypatch, name, fault, code
):
    def fail(*arguments, **keywords):
        raise fault

    assert main(command(project, tmp_path / name)) == 0
    before = snapshot(tmp_path)
    replace_method(monkeypatch)
    monkeypatch.setattr("mvref.photogrammetry.api.report.write_report", fail)
    for output in (tmp_path / name, tmp_path / "new" / name):
        assert main(command(project, output, "--overwrite", "--report", tmp_path / "r.html")) == code
        assert snapshot(tmp_path) == before


def test_the_methods_refusal_names_the_model(project, tmp_path, monkeypatch, capsys):
    def refuse(model):
        raise mvref.InputError("these are the cameras of other photos")

    replace_method(monkeypatch, refuse)
    assert_refused(command(project, tmp_path / "a/b"), tmp_path, capsys, f"{project / 'sparse/0'}: these are")


def test_requests_that_cannot_be_met_are_refused_first(project, tmp_path, calls, capsys):
    records = posed.records()
    records.cameras[1] = Camera("FOV", posed.SIZE, (320, 320, 160, 120, 0.5))
    write_model(build_model(records), project / "fov")
    for split in ("train", "val"):
        (tmp_path / f"transforms_{split}.json").write_text("{}")
    out = tmp_path / "out"
    for words, cause in [
        (command(project / "fov", tmp_path / "t.json"), "cannot describe the FOV camera"),
        (command(project, tmp_path / "out.db"), "a folder for a COLMAP model"),
        (command(project / "images", out), "not the folder of a COLMAP model"),
        (command(project / "typo", out), "no such model"),
        (command(tmp_path, out), "transforms_train.json, transforms_val.json"),
        (command(project, out, "--no-verify"), "--no-verify or --verify-afresh goes with --database"),
        (command(project, out, "--partition", "full"), "--partition goes with"),
        (["refine", "--database", "d", "--output", out], "need --images"),
        (
            ["refine", "--images", "i", "--database", "d", "--output", out, "--masks", "m"],
            "goes with --model",
        ),
    ]:
        assert_refused(words, tmp_path, capsys, cause)
    assert not calls
