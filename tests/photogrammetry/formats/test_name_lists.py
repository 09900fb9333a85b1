from mvref.io.scene import list_causes, name_some


def test_long_lists_of_names_are_shortened():
    causes = dict.fromkeys(map(str, range(47)), "empty")
    assert name_some(causes) == "0, 1, 2, 3, 4 and 42 more" and name_some("ab") == "a, b"
    assert list_causes(causes, 2) == "\n  0: empty\n  1: empty\n  and 45 more"
    assert list_causes({"a": "empty"}) == "\n  a: empty"
