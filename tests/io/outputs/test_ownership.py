"""mvref removes or replaces only a file that it wrote and that nobody has changed since."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from mvref.cli import main
from mvref.errors import InputError
from mvref.io.outputs.destinations import as_folder
from mvref.io.outputs.file import output_file, report_file
from mvref.io.outputs.folder import output_folder
from mvref.runtime.stages import Stages


@pytest.fixture(params=["attribute", "hidden file"])
def path(request, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError("Operation not supported")

    if request.param == "hidden file":
        monkeypatch.setattr(os, "setxattr", unsupported, raising=False)
    return tmp_path / "out.json"


def write(path, text, overwrite=True, **settings):
    with output_file(path, overwrite, **settings) as draft:
        draft.write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("[!.]*") if path.is_file() and path.name != "stages.json")
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_our_file_is_replaced_and_a_changed_one_is_refused_or_kept(path):
    write(path, "first")
    with pytest.raises(InputError, match="pass --overwrite"):
        write(path, "second", overwrite=False)
    write(path, "second")
    for edit in ("edit 1", "edit 2"):
        path.write_text(edit)
        with pytest.raises(InputError, match="changed since"):
            write(path, "third")
        write(path, "third", keep=Path.is_file)
    assert contents(path.parent) == {
        "out.json": "third",
        "out.kept.json": "edit 1",
        "out.kept-2.json": "edit 2",
    }


@pytest.mark.parametrize("output", [output_file, output_folder])
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_run_onto_one_output_is_refused(output, overwrite, tmp_path):
    with output(tmp_path / "out", overwrite) as draft:
        with pytest.raises(InputError, match="another run"), output(tmp_path / "out", overwrite):
            pass
        write(tmp_path / "other", "another output in the same folder")
        (draft / "file" if draft.is_dir() else draft).write_text("first")
    assert "first" in contents(tmp_path).values() and not list(tmp_path.glob(".mvref-lock*"))


def test_a_file_that_appears_during_the_run_is_not_replaced(path):
    with pytest.raises(InputError, match="did not write"), output_file(path, overwrite=True) as draft:
        draft.write_text("ours")
        path.write_text("theirs")
    assert path.read_text() == "theirs"


def test_the_demo_keeps_a_picture_that_is_not_its_own(tmp_path, monkeypatch):
    def draw(picture, report):
        return [str(file.write_text("ours")) for file in (picture, report)]

    for name in ("_keypoint_demo", "run_camera_demo"):
        monkeypatch.setattr(f"mvref.cli.demo.{name}", draw)
    (tmp_path / "demo.png").write_text("mine")
    for _ in range(2):
        assert main(["demo", "--output", str(tmp_path)]) == 0
        ours = dict.fromkeys(("demo.png", "report.html", "before-after.png", "cameras.html"), "ours")
        assert contents(tmp_path) == ours | {"demo.kept.png": "mine"}


def test_a_link_is_kept_and_nothing_is_written_through_it(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "page.html").symlink_to("notes.txt")
    with report_file(tmp_path / "page.html", overwrite=True) as draft:
        draft.write_text("page")
    assert contents(tmp_path) == {"notes.txt": "mine", "page.kept.html": "mine", "page.html": "page"}


def test_changes_that_are_still_in_a_databases_journal_are_kept_with_it(tmp_path):
    path, live = tmp_path / "out.db", tmp_path / "live.db"
    with closing(sqlite3.connect(live)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("CREATE TABLE mine (x)")
        with output_file(path, overwrite=False) as draft:
            draft.write_bytes(live.read_bytes())
        (tmp_path / "out.db-wal").write_bytes((tmp_path / "live.db-wal").read_bytes())
    write(path, "new", keep=Path.is_file)
    with closing(sqlite3.connect(tmp_path / "out.kept.db")) as database:
        assert database.execute("SELECT name FROM sqlite_master").fetchall() == [("mine",)]
    assert not (tmp_path / "out.db-wal").exists()


def test_a_stage_removes_its_own_files_and_moves_only_what_is_in_its_way(tmp_path):
    def run(*names):
        stages = Stages(tmp_path / "stages.json", {}, [], overwrite=True)
        with stages.output(tmp_path / "made") as draft:
            for name in names:
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                (draft / name).write_text("ours")

    run("gone/a", "edited", "edited and gone")
    (tmp_path / "made/folder").mkdir()
    for name in ("edited", "edited and gone", "added", "file", "folder/added"):
        (tmp_path / "made" / name).write_text("mine")
    for _ in range(2):
        run("edited", "file/a", "folder")
        assert contents(tmp_path) == {
            **dict.fromkeys(("made/edited", "made/file/a", "made/folder"), "ours"),
            **dict.fromkeys(("made/added", "made.kept/edited and gone"), "mine"),
            **dict.fromkeys(("made.kept/edited", "made.kept/file", "made.kept/folder/added"), "mine"),
        }
    assert not (tmp_path / "made/gone").exists()


def test_a_folder_is_not_named_like_a_file(tmp_path):
    for name in ("back.xml", "a.NVM", "a.out", "a.fbx", "a.h5", "a.tar.gz", "a.3ds", "a.blend", "a.qqq"):
        with pytest.raises(InputError, match=f"not a {Path(name).suffix} file"):
            as_folder(tmp_path / name)
        assert as_folder(f"{tmp_path / name}/") == tmp_path / name
    (tmp_path / "there.xml").mkdir()
    for name in (
        "there.xml",
        "scan.v2",
        "scale_0.5",
        "2024.12.24",
        "sparse.new",
        "model.refined",
        ".out",
        "a.b",
    ):
        assert as_folder(tmp_path / name) == tmp_path / name
