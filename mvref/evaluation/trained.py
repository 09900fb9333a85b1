"""Evaluating the weights of a training run, and gathering those of a training sweep."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException

from mvref.errors import InputError
from mvref.evaluation.gather import show_results
from mvref.evaluation.job import evaluate, prepare
from mvref.evaluation.main import resolved
from mvref.evaluation.outcome import Outcome
from mvref.io.config import register_classes
from mvref.runtime.sweeps import Job, by_seed

_TRAINED = "trained"  # the origin of weights that a table names by their training


class Evaluations:
    """Named tasks with the `overrides` of `evaluate.py`. Bad settings or data are refused at once."""

    def __init__(
        self, tasks: Sequence[str], overrides: Sequence[str] = (), beside: Sequence[str] = ()
    ) -> None:
        self.configs = [_composed([f"task={task}", *overrides]) for task in tasks]
        self.beside = beside  # aligners that are evaluated too, with their shipped weights
        for config in self.configs:
            prepare(config)

    def run(self, aligner: str, weights: Path, folder: Path) -> list[Outcome]:
        """Each run goes into `folder/<task>/<number>`, and their table into `folder`."""
        outcomes = []
        for config in self.configs:
            others = [{"aligner": name, "aligner_settings": None, "weights": None} for name in self.beside]
            for number, options in enumerate([{"aligner": aligner, "weights": str(weights)}, *others]):
                settings = config | {"refine": config["refine"] | options}
                settings |= {"aligner": None} if number else {}
                outcomes.append(evaluate(settings, folder / config["task"]["name"] / str(number)))
        show_results(folder, outcomes)
        if empty := [outcome.task for outcome in outcomes if not outcome.rows]:
            raise InputError(f"task={empty[0]} gave no result; {folder / 'report.html'} says why")
        return outcomes


def gather_trainings(
    folder: Path, jobs: Sequence[Job], outcomes_of: Callable[[Job], Sequence[Outcome]]
) -> None:
    """One table, in which trained weights go by their job's settings, and the other aligners stand once."""
    runs = []
    others: dict[str, Outcome] = {}
    for name, group in by_seed(jobs).items():
        for seed, job in enumerate(group):
            if job.error:
                runs.append(Outcome.of_failed_job(job))
            for outcome in () if job.error else outcomes_of(job):
                if outcome.settings["refine"]["weights"]:
                    runs.append(_named(outcome, f"trained {name}".strip(), seed))
                else:
                    others.setdefault(repr(outcome.settings), outcome)
    if others or any(run.rows for run in runs):
        show_results(folder, [*runs, *others.values()])


def _named(outcome: Outcome, name: str, seed: int) -> Outcome:
    return replace(
        outcome,
        aligner=f"{outcome.aligner.rpartition(':')[2]} ({name})".replace(":", "."),
        weights=[replace(one, origin=_TRAINED) if one.role == "aligner" else one for one in outcome.weights],
        settings=outcome.settings
        | {"training_seed": seed, "refine": outcome.settings["refine"] | {"weights": None}},
    )


def _composed(overrides: list[str]) -> dict[str, Any]:
    register_classes(overrides)
    if HydraConfig.initialized() and (search := list(HydraConfig.get().searchpath)):
        overrides = [*overrides, f"hydra.searchpath={search}"]
    is_running = GlobalHydra.instance().is_initialized()
    try:
        with nullcontext() if is_running else initialize_config_module("mvref.conf", version_base="1.3"):
            return resolved(compose("evaluate", overrides), Path())[0]
    except HydraException as error:
        raise InputError(f"evaluate.py {' '.join(overrides)}: {error}") from error
