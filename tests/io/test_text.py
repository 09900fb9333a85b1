import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from mvref.io.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_are_told_apart(tmp_path, encoding):
    (tmp_path / "a").write_bytes("café.jpg 写真.jpg\n".encode(encoding))
    assert read_text(tmp_path / "a") == "café.jpg 写真.jpg\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_empty_file_is_empty_text(tmp_path, encoding):
    (tmp_path / "a").write_bytes("".encode(encoding))
    assert read_text(tmp_path / "a") == ""


@given(
    st.text("a1 .\né°ßñ", max_size=12).map("P1{}".format),
    st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-be", "cp1252"]),
    st.sampled_from(["", "\ufeff"]),
)
def test_short_names_are_read_in_every_encoding(tmp_path_factory, text, encoding, mark):
    data = (text if encoding == "cp1252" else mark + text).encode(encoding)
    assume(encoding != "cp1252" or "\ufffd" in data.decode(errors="replace"))  # or else it is UTF-8 too
    (path := tmp_path_factory.getbasetemp() / "names.txt").write_bytes(data)
    assert read_text(path) == text


@pytest.mark.parametrize("text", ["1 2\0 3 4\n", "1 2 3\n" + "\0" * 500])
def test_stray_zeros_do_not_make_a_file_utf_16(tmp_path, text):
    (tmp_path / "a").write_bytes(text.encode())
    assert read_text(tmp_path / "a") == text
