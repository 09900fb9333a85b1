"""A run is what its record says: resuming, refusing, stopping and recording."""

import errno
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import WandbLogger

from mvref.errors import InputError
from mvref.io.outputs.cache import file_digest
from mvref.io.outputs.record import Record
from mvref.io.provenance import provenance
from mvref.models.storage import export_model, load_model, read_weights
from mvref.training.fit.callbacks import logging_run
from mvref.training.fit.module import TrainingModule
from mvref.training.fit.trainer import fit
from tests.training.helpers import QUIET, SHORT_EPOCHS, TINY, Tiny, configure, curves, recorder, steps

pytestmark = pytest.mark.slow


class Random(Tiny):
    """Draws from torch's generator, as dropout or an augmentation on the device does."""

    def loss(self, batch):
        return super().loss(batch | {"source": batch["source"] + 0.1 * torch.randn_like(batch["source"])})


class Diverging(Tiny):
    """In its sixth step either the loss is NaN, or only its gradient."""

    def __init__(self, gradient_only=False):
        super().__init__()
        self.gradient_only, self.steps = gradient_only, 0

    def loss(self, batch):
        outputs = super().loss(batch)
        self.steps += self.training
        if self.training and self.steps == 6:
            outputs["loss"] = (
                (0 * outputs["loss"]).sqrt() if self.gradient_only else torch.nan * outputs["loss"]
            )
        return outputs


class Pretrained(Tiny):
    def initialize(self):
        return [Path(__file__)]


def run(cache, folder, *overrides, model="Random"):
    """Two epochs of two steps."""
    common = ["experiment=smoke", f"cache_dir='{cache}'", f"output_dir='{folder}'", "trainer.accelerator=cpu"]
    kind = f"model._target_={__name__}.{model}"
    return fit(configure(*common, *TINY, kind, *QUIET, *SHORT_EPOCHS, recorder(), *overrides))


def load(path):
    return torch.load(path, weights_only=True)


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def unbroken(cache, tmp_path_factory):
    run(cache, folder := tmp_path_factory.mktemp("unbroken"))
    return folder


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "moved")


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("schedule.optimizer.lr=0.01", "schedule.optimizer.lr was 0.001 and is now 0.01"),
        ("seed=1", "seed was 0 and is now 1"),
        ("schedule=one_cycle", "schedule.rate._target_ was"),
        ("data.augmentation.noise=0.1", "data.augmentation.noise was 0.0"),
        ("trainer.gradient_clip_val=1", "trainer.gradient_clip_val was None"),
        ("+schedule.optimizer.eps=0.1", "schedule.optimizer.eps was None"),
        ("weights='{folder}/weights.safetensors'", "weights was None and is now 'weights.safetensors'"),
        ("trainer.num_nodes=2", "nodes_and_devices was '1 x 1'"),
        ("schedule.epochs=1", "has had 2 epochs"),
    ],
)
def test_a_resume_that_differs_is_refused_before_anything_is_written(cache, finished, setting, named):
    before = contents(finished)
    with pytest.raises(InputError, match=named):
        run(cache, finished, setting.format(folder=finished))
    assert contents(finished) == before


def test_other_settings_are_also_refused_for_a_named_checkpoint_and_for_weights_alone(
    cache, finished, tmp_path
):
    with pytest.raises(InputError, match="seed was 0"):
        run(cache, tmp_path / "new", "seed=1", f"ckpt_path='{finished}/best.ckpt'")
    for name in ("last.ckpt", "best.ckpt"):
        (finished / name).unlink()
    with pytest.raises(InputError, match="seed was 0"):
        run(cache, finished, "seed=1")
    assert not (tmp_path / "new").exists()


def test_starting_weights_are_compared_by_content(cache, tmp_path):
    export_model(Tiny(), start := tmp_path / "start")
    run(cache, tmp_path / "run", f"weights='{start}'", "schedule.epochs=1")
    run(cache, tmp_path / "run", f"weights='{shutil.copy(start, tmp_path / 'renamed')}'")
    export_model(Tiny(), start)
    with pytest.raises(InputError, match="weights has other content"):
        run(cache, tmp_path / "run", f"weights='{start}'", "schedule.epochs=3")


def test_a_finished_run_is_left_alone_or_extended(cache, finished):
    before, best = contents(finished), load(finished / "best.ckpt")["mvref_state"]["validated"]["score"]
    assert run(cache, finished) == best and contents(finished) == before
    assert run(cache, finished, "schedule.epochs=3", "threads=1", "trainer.log_every_n_steps=2") <= best
    header = read_weights(finished / "weights.safetensors")[0]
    assert (header["run"]["steps"], header["run"]["settings"]["schedule.epochs"]) == (6, 3)
    with Record(finished).output("weights.safetensors") as draft:  # as if it had been killed before exporting
        draft.write_bytes(before[Path("weights.safetensors")])
    run(cache, finished, "schedule.epochs=3")
    assert read_weights(finished / "weights.safetensors")[0] == header


@pytest.mark.parametrize("name", ["weights.safetensors", "best.ckpt", "last.ckpt"])
def test_a_file_of_the_users_or_an_edited_one_is_never_replaced(cache, finished, unbroken, tmp_path, name):
    (tmp_path / "own").mkdir()
    shutil.copy(unbroken / name, tmp_path / "own")
    torch.save(load(finished / "last.ckpt") | {"note": "edited"}, finished / name)
    for folder in (tmp_path / "own", finished):
        before = contents(folder)
        with pytest.raises(InputError, match=f"did not write or that have changed since: {name}"):
            run(cache, folder, "schedule.epochs=3")
        assert contents(folder) == before


@pytest.mark.parametrize(("stop", "then"), [(1, -1), (2, 4), (3, -1), (3, 4)])
def test_an_epoch_that_was_cut_short_starts_again(cache, unbroken, tmp_path, stop, then):
    run(cache, tmp_path, f"trainer.max_steps={stop}")
    assert read_weights(tmp_path / "weights.safetensors")[0]["run"]["steps"] == stop
    assert (tmp_path / "last.ckpt").exists()
    run(cache, tmp_path, f"trainer.max_steps={then}")
    assert steps(tmp_path)[stop:] == steps(unbroken)[stop // 2 * 2 :]


def test_a_checkpoint_from_within_an_epoch_starts_that_epoch_again(cache, unbroken, tmp_path):
    often = "_target_:pytorch_lightning.callbacks.ModelCheckpoint,every_n_train_steps:3,filename:often"
    often = f"+callbacks.often={{{often},dirpath:'${{output_dir}}'}}"
    run(cache, tmp_path / "first", often)
    assert str(tmp_path) not in repr(load(tmp_path / "first/last.ckpt"))
    run(cache, tmp_path / "second", f"ckpt_path='{tmp_path}/first/often.ckpt'")
    assert [step["samples"] for step in steps(tmp_path / "second")] == [
        s["samples"] for s in steps(unbroken)[2:]
    ]


class Clock(pl.Callback):
    """Each step takes a minute."""

    now = 0

    def on_train_batch_start(self, *_):
        Clock.now += 60


def test_each_job_has_all_of_max_time(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(pl.callbacks.timer, "time", SimpleNamespace(monotonic=lambda: Clock.now))
    limited = [
        "schedule.epochs=9",
        "trainer.max_time='00:00:03:00'",
        f"+callbacks.clock._target_={__name__}.Clock",
    ]
    for _ in range(2):
        run(cache, tmp_path, *limited)
    assert [step["epoch"] for step in steps(tmp_path)] == [0, 0, 1, 1, 1, 2]


@pytest.mark.parametrize(("setting", "epochs"), [("schedule.epochs=4", [2, 3]), ("trainer.max_steps=3", [1])])
def test_the_last_epoch_always_validates(cache, tmp_path, setting, epochs):
    run(cache, tmp_path, "trainer.check_val_every_n_epoch=3", setting)
    assert [row["epoch"] for row in curves(tmp_path) if "val/epe" in row] == epochs
    assert (tmp_path / "best.ckpt").exists()


@pytest.mark.parametrize(
    ("settings", "what"),
    [
        ([], "the loss"),
        (["+model.gradient_only=true"], "a weight"),
        (["+model.gradient_only=true", "trainer.limit_val_batches=0"], "a weight"),
    ],
)
def test_a_run_that_diverges_stops_and_keeps_its_last_finite_checkpoint(cache, tmp_path, settings, what):
    with pytest.raises(InputError, match=f"{what} is not finite at step 6, in epoch 2"):
        run(cache, tmp_path, "schedule.epochs=9", *settings, model="Diverging")
    assert load(tmp_path / "last.ckpt")["global_step"] == 4 and load_model(Diverging, tmp_path / "last.ckpt")
    assert not (tmp_path / "weights.safetensors").exists()


def test_a_full_disk_names_the_file_and_keeps_the_last_checkpoint(cache, finished, monkeypatch):
    def full(path, content, write=Path.write_bytes):
        if path.suffix == ".ckpt":
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    before = file_digest(finished / "last.ckpt")
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match=r"\.ckpt: cannot write it: No space left on device"):
        run(cache, finished, "schedule.epochs=3")
    assert file_digest(finished / "last.ckpt") == before


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_precision_that_would_round_the_labels_is_refused(cache, tmp_path, precision):
    with pytest.raises(InputError, match=f"trainer.precision={precision} would round the labels"):
        run(cache, tmp_path, f"trainer.precision={precision}")


def test_files_record_their_code_settings_and_ancestors_and_no_path(cache, tmp_path):
    run(cache, tmp_path / "first", "schedule.epochs=1", model="Pretrained")
    start = tmp_path / "first/weights.safetensors"
    for epochs in (1, 2):
        run(
            cache,
            tmp_path,
            f"weights='{start}'",
            f"schedule.epochs={epochs}",
            f"data_root='{tmp_path}/scenes'",
        )
    for name in ("last.ckpt", "best.ckpt", "weights.safetensors"):
        header = read_weights(tmp_path / name)[0]
        assert header["run"]["code"] == [provenance()] and header["scenes"]["validation"]
        assert header["run"]["settings"]["schedule.optimizer.lr"] == 1e-3
        assert header["run"]["started_from"] == [
            {"name": Path(file).name, "sha256": file_digest(file)} for file in (__file__, start)
        ]
        assert not any(str(folder).encode() in (tmp_path / name).read_bytes() for folder in (tmp_path, cache))


def test_load_from_checkpoint_finds_the_class_among_those_imported(unbroken, tmp_path):
    module = TrainingModule.load_from_checkpoint(unbroken / "last.ckpt")
    assert isinstance(module.model, Tiny) and not module.model.training
    torch.testing.assert_close(module.state_dict(), load(unbroken / "last.ckpt")["state_dict"])
    torch.save({"mvref": {"version": 1, "model": "json.tool:Class"}}, tmp_path / "other.ckpt")
    with pytest.raises(InputError, match="import the model"):
        TrainingModule.load_from_checkpoint(tmp_path / "other.ckpt")


def test_only_a_resumed_run_continues_its_curves(cache, finished, unbroken, tmp_path):
    def curves_id(folder):
        return load(folder / "last.ckpt")["mvref_state"]["id"]

    run(cache, finished, "schedule.epochs=3")
    assert curves_id(finished) == curves_id(unbroken)
    for name in ("last.ckpt", "best.ckpt", "weights.safetensors"):
        (finished / name).unlink()
    run(cache, finished)
    assert curves_id(finished) != curves_id(unbroken)


def test_wandb_is_told_of_a_crash(monkeypatch):
    codes, logger = [], WandbLogger.__new__(WandbLogger)
    logger.log_hyperparams = lambda settings: None
    monkeypatch.setitem(sys.modules, "wandb", SimpleNamespace(finish=codes.append))
    with logging_run(SimpleNamespace(loggers=[logger]), {}):
        pass
    with pytest.raises(ZeroDivisionError), logging_run(SimpleNamespace(loggers=[logger]), {}):
        raise ZeroDivisionError
    assert codes == [0, 1]


def test_speed_is_the_samples_over_the_time_with_its_share_of_waiting(cache, tmp_path, monkeypatch):
    def work(self, batch, loss=Random.loss):
        Clock.now += 3
        return loss(self, batch)

    def wait(self, batch, dataloader_idx):
        Clock.now += 1
        return batch

    monkeypatch.setattr("mvref.training.fit.callbacks.perf_counter", lambda: Clock.now)
    monkeypatch.setattr(Random, "loss", work)
    monkeypatch.setattr(TrainingModule, "on_before_batch_transfer", wait)
    run(cache, tmp_path, "trainer.val_check_interval=1")
    logged = [
        (row["train/samples_per_second"], row["train/data_wait"]) for row in curves(tmp_path) if "lr" in row
    ]
    assert logged == [(0.5, 0.25)] * 4


def test_tensorboard_and_early_stopping(cache, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    never_better = ["monitor=val/loss", "patience=1", "mode=min"]
    stopping = ["callbacks=early_stopping", *(f"callbacks.early_stopping.{one}" for one in never_better)]
    run(
        cache,
        tmp_path,
        "logger=tensorboard",
        "schedule.epochs=9",
        *stopping,
        "+callbacks.early_stopping.min_delta=999",
    )
    events = EventAccumulator(str(tmp_path / "tensorboard/version_0")).Reload()
    assert len(events.Scalars("val/real/epe")) == 2 and "val/pairs" in events.Tags()["images"]


class Terminate(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer._signal_connector.received_sigterm = True


def test_a_terminated_run_does_not_exit_with_0(cache, tmp_path):
    with pytest.raises(SystemExit, match="terminated"):
        run(cache, tmp_path, f"+callbacks.end._target_={__name__}.Terminate")


@pytest.mark.parametrize("changed", ["Undistorted_SfM/0001/images/000.png", "scene_info/0001.npz"])
def test_scenes_are_compared_by_content_and_may_move(dataset, tmp_path, changed):
    def resume(root, epochs):
        data = "data=megadepth", f"data_root='{root}'", "data.stored_pairs=4", "data.num_workers=0"
        run(tmp_path / "cache", tmp_path / "run", *data, f"schedule.epochs={epochs}")

    resume(dataset, 1)
    resume(moved := shutil.copytree(dataset, tmp_path / "moved"), 2)
    content = bytearray((moved / changed).read_bytes())
    content[10] ^= 1  # the size stays
    (moved / changed).write_bytes(content)
    with pytest.raises(InputError, match="data has other content"):
        resume(moved, 3)
