import pytest

from mvref.errors import InputError
from mvref.io.outputs import record
from mvref.io.outputs.record import Record


def write(folder, name, text):
    with Record(folder).output(name) as draft:
        draft.write_text(text)


def test_the_users_files_and_edited_ones_are_refused(tmp_path):
    for name in ("ours", "edited"):
        write(tmp_path, name, "first")
    for name in ("edited", "theirs"):
        (tmp_path / name).write_text("mine")
        with pytest.raises(InputError, match=f"changed since: {name}\\."):
            Record(tmp_path).check(["ours", "absent", name])


@pytest.mark.parametrize("moved", [False, True])
def test_a_file_stays_ours_wherever_runs_are_killed(tmp_path, monkeypatch, moved):
    def killed(*arguments):
        if moves.pop():
            put_in_place(*arguments)
        raise KeyboardInterrupt

    write(tmp_path, "last.ckpt", "first")
    put_in_place, moves = record.put_in_place, [False, moved]
    with monkeypatch.context() as patch:
        patch.setattr(record, "put_in_place", killed)
        for text in ("second", "third"):
            with pytest.raises(KeyboardInterrupt):
                write(tmp_path, "last.ckpt", text)
            assert Record(tmp_path).is_ours(tmp_path / "last.ckpt")
    write(tmp_path, "last.ckpt", "fourth")
    assert Record(tmp_path).is_whole() and {path.name for path in tmp_path.iterdir()} == {
        ".mvref",
        "last.ckpt",
    }


def test_two_records_of_one_folder_keep_each_others_files(tmp_path):
    for each, name in zip((Record(tmp_path), Record(tmp_path)), "ab", strict=True):
        with each.output(name) as draft:
            draft.write_text(name)
    assert sorted(Record(tmp_path).digests) == ["a", "b"]
