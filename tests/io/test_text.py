import pytest

from mvref.io.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_are_told_apart(tmp_path, encoding):
    (tmp_path / "a").write_bytes("café.jpg 写真.jpg\n".encode(encoding))
    assert read_text(tmp_path / "a") == "café.jpg 写真.jpg\n"


def test_the_western_code_page_is_read(tmp_path):
    (tmp_path / "a").write_bytes("été.jpg Größe.jpg\n".encode("cp1252"))
    assert read_text(tmp_path / "a") == "été.jpg Größe.jpg\n"


@pytest.mark.parametrize("text", ["1 2\0 3 4\n", "1 2 3\n" + "\0" * 500])
def test_stray_zeros_do_not_make_a_file_utf_16(tmp_path, text):
    (tmp_path / "a").write_bytes(text.encode())
    assert read_text(tmp_path / "a") == text
