"""What training makes of the ways to start it, with the environments that they set."""

import os
import signal
from types import SimpleNamespace

import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import instantiate
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DistributedSampler

from mvref.errors import InputError
from mvref.training.fit import slurm
from mvref.training.fit import trainer as fitting
from mvref.training.fit.module import TrainingModule
from mvref.training.fit.processes import check_processes
from mvref.training.samples.data import EpochSampler, Samples
from tests.training.helpers import TINY, Tiny, configure, data_module

pytestmark = pytest.mark.filterwarnings("ignore:The `srun` command")
SBATCH = {"ENVIRONMENT": "BATCH", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SRUN = SBATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_NUM_NODES": "2"}
SRUN |= {"SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_NODEID": "1"}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "6", "LOCAL_WORLD_SIZE": "3"}
TORCHRUN |= {"RANK": "4", "LOCAL_RANK": "1", "GROUP_RANK": "1"}


@pytest.fixture
def environment(monkeypatch):
    def become(variables):
        for name in [name for name in os.environ if name.startswith("SLURM_")]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    yield become
    fitting.pl.utilities.rank_zero_only.rank = 0  # a trainer sets it for the whole process


def trainer(tmp_path, *overrides):
    return fitting.make_trainer(
        configure(f"output_dir='{tmp_path}'", "trainer.accelerator=cpu", *overrides), tmp_path
    )


@pytest.mark.parametrize(
    ("variables", "settings", "rank", "processes", "starts_the_others"),
    [
        (SRUN, [], 3, 4, False),
        (SRUN | TORCHRUN, [], 4, 6, False),
        (SBATCH, ["trainer.devices=2"], 0, 2, True),
        (SBATCH | {"SLURM_NTASKS": "1"}, ["trainer.devices=2"], 0, 2, True),
        (SBATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"}, ["trainer.devices=2"], 0, 2, True),
        (SRUN | {"SLURM_STEP_ID": "4294967290", "SLURM_PROCID": "0"}, ["trainer.devices=2"], 0, 2, True),
    ],
)
def test_who_starts_the_processes(
    environment, tmp_path, variables, settings, rank, processes, starts_the_others
):
    environment(variables)
    made = trainer(tmp_path, "trainer=ddp", *settings)
    assert (made.global_rank, made.world_size) == (rank, processes)
    assert made.strategy.cluster_environment.creates_processes_externally != starts_the_others


@pytest.mark.parametrize(
    ("variables", "settings", "advice"),
    [
        (SRUN, [], "trainer=ddp"),
        (SRUN, ["trainer=ddp", "trainer.devices=4"], "one process for each device"),
        (SRUN | {"SLURM_STEP_TASKS_PER_NODE": "3,1"}, ["trainer=ddp"], "--ntasks-per-node"),
        (SBATCH, ["trainer=ddp", "trainer.num_nodes=2"], "with srun"),
    ],
)
def test_what_would_wait_for_ever_is_refused(environment, tmp_path, variables, settings, advice):
    environment(variables)
    with pytest.raises(InputError, match=advice):
        trainer(tmp_path, *settings)


def test_idle_tasks_are_warned_of(environment, tmp_path, caplog):
    environment(SBATCH)
    check_processes(trainer(tmp_path))
    assert "4 tasks, but this run uses 1" in caplog.text


def test_a_local_sweep_with_ddp_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(HydraConfig, "initialized", lambda: True)
    monkeypatch.setattr(HydraConfig, "get", lambda: SimpleNamespace(mode=RunMode.MULTIRUN))
    with pytest.raises(InputError, match="ddp_spawn"):
        check_processes(trainer(tmp_path, "trainer=ddp", "trainer.devices=2"))
    check_processes(trainer(tmp_path, "trainer=ddp", "trainer.devices=2", "trainer.strategy=ddp_spawn"))


def test_a_run_keeps_its_name_across_tasks_and_requeues_and_shares_it_with_no_other(environment):
    def name(variables, *arguments):
        environment(variables)
        return slurm.run_name(arguments)

    first = name(SBATCH, "seed=0")
    assert first == name(SRUN | {"SLURM_RESTART_COUNT": "1", "SLURM_STEP_ID": "5"}, "seed=0")
    assert first not in (name(SBATCH, "seed=1"), name(SBATCH | {"SLURM_JOB_ID": "8"}, "seed=0"))
    assert name(SBATCH | {"ENVIRONMENT": ""}) is None and name({}) is None  # interactive: by the time


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="no such signal here")
@pytest.mark.parametrize(("rank", "expected"), [("0", [["scontrol", "requeue", "5_2"]]), ("1", [])])
def test_the_first_task_alone_asks_to_be_requeued(environment, monkeypatch, rank, expected):
    environment(SBATCH | {"SLURM_PROCID": rank, "SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "2"})
    commands, before = [], signal.getsignal(signal.SIGUSR1)
    monkeypatch.setattr(slurm.subprocess, "run", lambda command, **_: commands.append(command))
    try:
        slurm.requeue_on_warning()
        signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert commands == expected


@pytest.mark.skipif(not hasattr(signal, "SIGUSR2"), reason="no such signal here")
@pytest.mark.slow
def test_loader_workers_outlive_the_warning_signals(smoke):
    loader = data_module(*smoke, "data.num_workers=1").train_dataloader()
    batches = len(list(loader))
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        os.kill(loader._iterator._workers[0].pid, number)
    assert len(list(loader)) == batches


def test_signals_that_windows_lacks_are_passed_over(environment, monkeypatch):
    environment(SBATCH)
    monkeypatch.setattr(slurm, "signal", SimpleNamespace())
    slurm.requeue_on_warning()
    assert slurm.ignore_warning_signals() is None


@pytest.mark.parametrize(
    ("settings", "state", "pairs"),
    [
        ([], None, 32),
        (["total_batch_size=64"], None, 64),
        (["experiment=photos"], None, 16),
        (["data.batch_size=32"], None, 256),
        ([], {"next_epoch": 3}, 256),  # as mvref 0.1 saved it
    ],
)
@pytest.mark.slow
def test_the_batch_on_eight_devices(settings, state, pairs):
    config = configure(*settings)
    data = instantiate(config.data, _convert_="all")
    data.split_batch = fitting._splits_batch(config)
    if state:
        data.load_state_dict(state)
    data.load_state_dict(data.state_dict())
    data.trainer = SimpleNamespace(world_size=8)
    assert data.pairs_per_step == pairs


@pytest.mark.parametrize(
    ("setting", "shared"),
    [("seed=0", True), ("data.batch_size=4", False), ("trainer.sync_batchnorm=false", False)],
)
@pytest.mark.slow
def test_gpus_that_divide_a_batch_share_its_norms(smoke, tmp_path, monkeypatch, setting, shared):
    trained = []
    monkeypatch.setattr(fitting, "_on_several_gpus", lambda trainer: True)
    monkeypatch.setattr(fitting.pl.Trainer, "fit", lambda _, module, **__: trained.append(module.model))
    fitting.fit(
        configure(*smoke, *TINY, f"output_dir='{tmp_path}'", "data.batch_size=${total_batch_size}", setting)
    )
    assert isinstance(trained[0].head[0], torch.nn.SyncBatchNorm) == shared


@given(st.integers(1, 16), st.integers(32, 200), st.integers(0, 50))
def test_each_step_has_the_same_pairs_and_mean_on_any_number_of_devices(ranks, length, epoch):
    dataset = Samples(None, length, (3, 0))
    reference = DistributedSampler(dataset, 1, 0, seed=3)
    reference.set_epoch(epoch)
    expected = torch.tensor(list(reference))[: length // 32 * 32].view(-1, 32)

    module = TrainingModule(Tiny(), None, None)
    module.trainer = SimpleNamespace(world_size=ranks, datamodule=SimpleNamespace(pairs_per_step=32))
    shares = []
    for rank in range(ranks):
        sampler = EpochSampler(dataset, lambda: epoch, ranks, rank, shuffle=True, step=32)
        shares.append(torch.tensor([index for _, index in sampler]).view(len(expected), -1))
        assert shares[-1].numel() == len(sampler)
    assert torch.cat(shares, 1).sort().values.equal(expected.sort().values)
    losses = [module._weight({"offset": share[0]}) * share[0].double().mean() for share in shares]
    assert sum(losses) / ranks == pytest.approx(expected[0].double().mean())
