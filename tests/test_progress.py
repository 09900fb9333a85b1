import sys

from mvref import progress
from mvref.progress import Progress, with_progress


def test_a_log_gets_whole_lines_and_only_now_and_then(capsys, monkeypatch):
    assert list(with_progress(range(3), "Quick", shown=True)) == [0, 1, 2]
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 1e-9)
    list(with_progress(range(2), "Slow", shown=True))
    list(with_progress(range(2), "Hidden", shown=False))
    assert capsys.readouterr().err == "Slow: 1 of 2\nSlow: 2 of 2\n"


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress("Slow", 2, shown=True) as shown:
        shown.update()
        shown.refresh()
    assert "\rSlow:  50%|" in capsys.readouterr().err
