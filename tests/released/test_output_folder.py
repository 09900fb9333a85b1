"""A folder with version 1 of the `.mvref` record is still known as ours."""

import pytest

from mvref.errors import InputError
from mvref.io.outputs.folder import output_folder

RECORD = """{"version": 1, "files":
{"sparse/0/cameras.txt": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"}}"""


def test_version_1_allows_overwriting_what_it_lists_and_nothing_else(tmp_path):
    (tmp_path / "sparse/0").mkdir(parents=True)
    (tmp_path / ".mvref").write_text(RECORD)
    (tmp_path / "sparse/0/cameras.txt").write_text("abd")
    with pytest.raises(InputError, match=r"cameras\.txt"), output_folder(tmp_path, overwrite=True):
        pass
    (tmp_path / "sparse/0/cameras.txt").write_text("abc")
    with output_folder(tmp_path, overwrite=True) as draft:
        (draft / "new").touch()
    assert {path.name for path in tmp_path.iterdir()} == {".mvref", "new"}
