"""Damaged and hostile weights files."""

import json

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from mvref.errors import InputError
from mvref.models.base import Model
from mvref.models.headers import shipped_weights
from mvref.models.storage import export_model, header_of, load_model, read_weights, write_weights
from mvref.training import export


class Stack(Model):
    def __init__(self, width=16, depth=2):
        super().__init__()
        self.layers = nn.Sequential(*(nn.Linear(width, width) for _ in range(depth)))

    def loss(self, batch):
        raise NotImplementedError


def checkpoint(model):
    state = {f"model.{key}": value for key, value in model.state_dict().items()}
    return {"mvref": header_of(model), "state_dict": state, "optimizer_states": [torch.rand(300)]}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    torch.manual_seed(0)
    export_model(model := Stack(), folder / "exported")
    torch.save(checkpoint(model), folder / "checkpoint")
    return folder


@pytest.mark.parametrize("name", ["exported", "checkpoint"])
@given(start=st.floats(0, 1), length=st.integers(1, 200), cut=st.booleans())
def test_a_damaged_file_is_refused_or_gives_the_same_model(files, name, start, length, cut):
    content = bytearray((files / name).read_bytes())
    first = int(start * (len(content) - length))
    content[first : None if cut else first + length] = b"" if cut else bytes(length)
    (files / "damaged").write_bytes(content)
    try:
        found = load_model(Stack, files / "damaged")
    except InputError as error:
        assert str(error).startswith(f"{files / 'damaged'}: ") and "\n" not in str(error)
    else:  # only padding was lost
        torch.testing.assert_close(
            found.state_dict(), load_model(Stack, files / name).state_dict(), atol=0, rtol=0
        )


@pytest.mark.parametrize("name", ["exported", "checkpoint"])
def test_zeroed_weights_are_named_as_damaged(files, name, tmp_path):
    values = read_weights(files / name)[1]["layers.1.weight"].numpy().tobytes()[:64]
    (tmp_path / name).write_bytes((files / name).read_bytes().replace(values, bytes(64)))
    with pytest.raises(InputError, match="damaged, since its checksum is wrong"):
        load_model(Stack, tmp_path / name)


def test_the_checksum_covers_the_scenes(tmp_path):
    write_weights(
        header_of(model := Stack()) | {"scenes": {"training": ["0015"]}}, model.state_dict(), tmp_path / "w"
    )
    (tmp_path / "w").write_bytes((tmp_path / "w").read_bytes().replace(b"0015", b"0016"))
    with pytest.raises(InputError, match="damaged"):
        load_model(Stack, tmp_path / "w")


def test_weights_that_are_not_finite_are_neither_loaded_nor_exported(tmp_path, capsys):
    (model := Stack()).layers[0].bias.data[3] = torch.nan
    torch.save(checkpoint(model), tmp_path / "last.ckpt")
    with pytest.raises(InputError, match="not finite"):
        load_model(Stack, tmp_path / "last.ckpt")
    assert export.main([str(tmp_path / "last.ckpt"), str(tmp_path / "out")]) == 2
    assert "not finite" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"width": 30_000}, "far larger model"),
        ({"width": 10**9}, "far larger model"),
        ({"depth": 10**9}, "far larger model"),
        ({"width": 10**30}, "settings do not fit"),
        ({"width": -1}, "settings do not fit"),
        ({"width": "wide"}, "settings do not fit"),
        ([1], "settings do not fit"),
        ({"width": 17}, "tensors do not fit"),
    ],
)
@pytest.mark.slow
def test_absurd_settings_are_refused_in_one_line(settings, cause, tmp_path):
    write_weights(header_of(model := Stack()) | {"settings": settings}, model.state_dict(), tmp_path / "w")
    with pytest.raises(InputError, match=cause) as refusal:
        load_model(Stack, tmp_path / "w")
    assert "\n" not in str(refusal.value)


def test_a_header_nested_too_deeply_is_refused(tmp_path):
    text = json.dumps(header_of(model := Stack()) | {"scenes": 0}).replace(
        "0}", "[" * 100_000 + "]" * 100_000 + "}"
    )
    safetensors.torch.save_file(model.state_dict(), tmp_path / "w", {"mvref": text})
    with pytest.raises(InputError, match="not a checkpoint or weights file"):
        load_model(Stack, tmp_path / "w")


@pytest.mark.parametrize(
    "path", sorted(shipped_weights("").parent.glob("*.safetensors")), ids=lambda p: p.stem
)
def test_shipped_weights_have_a_checksum(path, tmp_path):
    content = bytearray(path.read_bytes())
    content[-1] ^= 1
    (tmp_path / "w").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_weights(tmp_path / "w")
