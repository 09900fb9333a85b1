"""Evaluating the weights of a training run, and gathering those of a training sweep."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from hydra.errors import HydraException

from mvref.errors import InputError
from mvref.evaluation.gather import show_results
from mvref.evaluation.job import evaluate, prepare
from mvref.evaluation.main import resolved
from mvref.evaluation.outcome import Outcome
from mvref.io.config import compose_config, register_classes
from mvref.runtime.sweeps import Job, by_seed


class Evaluations:
    """Named tasks with the `overrides` of `evaluate.py`. Bad settings or data are refused at once."""

    def __init__(self, tasks: Sequence[str], overrides: Sequence[str] = (), beside: Sequence[str] = ()):
        self.configs, self.beside = [], beside  # aligners that are evaluated too, with their shipped weights
        for arguments in ([f"task={task}", *overrides] for task in tasks):
            register_classes(arguments)
            try:
                self.configs.append(resolved(compose_config("evaluate", arguments), Path())[0])
            except HydraException as error:
                raise InputError(f"evaluate.py {' '.join(arguments)}: {error}") from error
            prepare(self.configs[-1])

    def run(self, aligner: str, weights: Path, folder: Path) -> list[Outcome]:
        """Run each into `folder/<task>/<number>`, and write their table into `folder`."""
        others = [{"aligner": name, "aligner_settings": None, "weights": None} for name in self.beside]
        outcomes = []
        for config in self.configs:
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
    """Write one table, in which trained weights go by their job's settings, and other aligners stand once."""
    runs, others = [], dict[str, Outcome]()
    for name, group in by_seed(jobs).items():
        for seed, job in enumerate(group):
            runs += [Outcome.of_job(job)] if job.error else []
            for outcome in () if job.error else outcomes_of(job):
                if outcome.settings["refine"]["weights"]:
                    runs.append(_named(outcome, f"trained {name}".strip(), seed))
                else:
                    others.setdefault(repr(outcome.settings), outcome)
    if others or any(run.rows for run in runs):
        show_results(folder, [*runs, *others.values()])


def _named(outcome: Outcome, name: str, seed: int) -> Outcome:
    """The outcome under its training's name. Its weights go unnamed, so that the table merges the seeds."""
    refine = outcome.settings["refine"] | {"weights": None}
    return replace(
        outcome,
        aligner=f"{outcome.aligner.rpartition(':')[2]} ({name})".replace(":", "."),
        weights=[replace(one, origin="trained") if one.role == "aligner" else one for one in outcome.weights],
        settings=outcome.settings | {"training_seed": seed, "refine": refine},
    )
