"""The names that came with the refinement of cameras. Never change or remove what is in this folder."""

import re
from dataclasses import fields

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from mvref.api.reconstruct import ReconstructionResult
from mvref.cameras.options import CameraOptions
from mvref.cameras.result import CameraResult
from mvref.cli import main
from mvref.sfm.options import ReconstructOptions
from tests.released.test_released import HERE, keys, surface


def later_surface(capsys):
    yield from surface(capsys)
    for kind in (CameraOptions, CameraResult, ReconstructOptions, ReconstructionResult):
        yield from (f"{kind.__name__}.{field.name}" for field in fields(kind) if field.name[0] != "_")
    for command in ("export", "benchmark cameras", "benchmark reconstruct", "benchmark walk"):
        with pytest.raises(SystemExit):
            main([*command.split(), "--help"])
        yield from (
            f"{command} {flag}" for flag in re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.M)
        )
    with initialize_config_module("mvref.conf", version_base="1.3"):
        for task in ("cameras", "gain", "sfm"):
            config = OmegaConf.to_container(compose("evaluate", [f"task={task}"]))
            yield from keys(
                {group: config[group] for group in ("task", "refine")}, f"evaluate.py task={task} "
            )


def test_no_name_flag_or_config_key_has_gone(capsys):
    assert set((HERE / "surface-cameras.txt").read_text().splitlines()) - set(later_surface(capsys)) == set()
