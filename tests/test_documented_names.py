"""Every name, command, flag and config key that the docs show exists."""

import pkgutil
import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser

import mvref.evaluation.main  # noqa: F401  (registers a part of its config)
from mvref.cli.commands import _parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("[de]*/README.md"))]
PAGES += sorted(ROOT.glob("experiments/results/*.md"))


def commands(page, start):
    """The arguments of each command that begins with `start`, in code blocks or between backticks."""
    text = page.read_text(encoding="utf-8").replace("\\\n", "")
    lines = (
        re.findall(r"`([^`\n\\]+)`", text) + "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines()
    )
    found = (re.search(rf"(?:^|\bsrun .*?){start} (.*)", line) for line in lines)
    return [
        [word for word in shlex.split(match[1], comments=True) if word != "$@"] for match in found if match
    ]


def flags_of(parser):
    for action in parser._actions:
        yield from action.option_strings
        for command in action.choices.values() if isinstance(action.choices, dict) else ():
            yield from flags_of(command)


def subcommand(parser, name):
    return next(action.choices[name] for action in parser._actions if isinstance(action.choices, dict))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_names_and_commands(page):
    text = page.read_text(encoding="utf-8")
    for module in re.findall(r"python -m (mvref[\w.]*\w)", text):
        assert find_spec(module), module
    for name in set(re.findall(r"(?<![\w/.-])mvref(?:\.\w+)+", text)):
        assert pkgutil.resolve_name(name), name
    for module, names in re.findall(r"^from (mvref[\w.]*) import ([\w, ]+)", text, re.M):
        assert all(pkgutil.resolve_name(f"{module}:{name}") for name in names.split(", "))
    for name, *arguments in commands(page, "mvref(?! COMMAND)"):
        parser = subcommand(_parser(), name) if name != "--version" else _parser()
        if name == "benchmark" and arguments:
            parser = subcommand(parser, arguments[0])
        used = {word.partition("=")[0] for word in arguments if re.match(r"--\w", word)}
        assert used <= set(flags_of(parser)), (name, arguments)


@pytest.mark.parametrize("script", ["train", "evaluate"])
def test_config_keys(script):
    """Each value of a sweep is composed. Commands for the example package are run in test_plugins.py."""
    count = 0
    for arguments in {tuple(words) for page in PAGES for words in commands(page, rf"python {script}\.py")}:
        words = " ".join(arguments)
        if re.search(r"tracker:|example|=(filters|orb|correlation)", words):
            continue
        sweep = re.search(r"-cn (\w+)", words)
        folder, name = ("experiments", sweep[1]) if sweep else ("conf", script)
        overrides = OverridesParser.create().parse_overrides([word for word in arguments if "=" in word])
        values = [
            [f"{one.get_key_element()}={value}" for value in one.sweep_string_iterator()]
            if one.is_sweep_override()
            else [one.input_line]
            for one in overrides
        ]
        with initialize_config_dir(str(ROOT / folder), version_base="1.3"):
            for step in range(max(map(len, values), default=1)):
                chosen = [choices[step % len(choices)] for choices in values]
                compose(name, [*chosen, "hydra.searchpath=[pkg://mvref.conf]"], return_hydra_config=True)
                count += 1
    assert count > 5
