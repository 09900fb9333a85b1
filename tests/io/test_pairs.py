import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mvref import InputError
from mvref.io.pairs import read_pairs

NAMES = ["db/a.jpg", "my photo (1).jpg", "été, 2.JPG"]
PAIRS = [("db/a.jpg", "my photo (1).jpg"), ("été, 2.JPG", "db/a.jpg")]
TEXT = "db/a.jpg my photo (1).jpg\nété, 2.JPG db/a.jpg\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \n\n\t\n"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    (tmp_path / "p").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_pairs(tmp_path / "p", NAMES) == PAIRS


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("jpg my", "jpg\tmy").replace("JPG ", "JPG   "),
        TEXT.replace("/", "\\"),
        TEXT.replace("é", "e\u0301"),
        TEXT.replace("my photo (1).jpg", '"my photo (1).jpg"'),
        f"# by retrieval\n{TEXT}\ufeff{TEXT}my photo (1).jpg db/a.jpg\ndb/a.jpg db/a.jpg",
    ],
)
def test_spellings_and_repeats(text, tmp_path):
    (tmp_path / "p").write_bytes(text.encode())
    assert read_pairs(tmp_path / "p", NAMES) == PAIRS


def test_a_line_with_two_readings_is_refused_unless_a_tab_decides(tmp_path):
    names = ["a", "a b", "b c", "c"]
    (tmp_path / "p").write_text("a b c")
    with pytest.raises(InputError, match=r"line 1.*several ways"):
        read_pairs(tmp_path / "p", names)
    (tmp_path / "p").write_text("a b\tc")
    assert read_pairs(tmp_path / "p", names) == [("a b", "c")]


@settings(max_examples=200)
@given(st.sampled_from(["utf-8", "utf-16"]), st.integers(0, 90), st.integers(0, 9), st.binary(max_size=6))
@pytest.mark.slow
def test_a_damaged_list_gives_known_pairs_or_our_error(tmp_path_factory, encoding, start, length, noise):
    path, data = tmp_path_factory.getbasetemp() / "pairs.txt", TEXT.encode(encoding)
    path.write_bytes(data[:start] + noise + data[start + length :])
    try:
        assert {name for pair in read_pairs(path, NAMES) for name in pair} <= set(NAMES)
    except InputError as error:
        assert "pairs.txt" in str(error)
