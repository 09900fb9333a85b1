"""The relative pose of calibrated pairs, as on MegaDepth-1500 and ScanNet-1500.

Each pair is refined by itself, so that nothing comes from other images: the first keypoint of a match stays,
and the second moves.
"""

import math
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import ClassVar

import numpy as np

from mvref.aligners.base import UNRECORDED
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets import posed_pairs
from mvref.evaluation.datasets.posed_pairs import PosedPair, PosedPairs
from mvref.evaluation.ignored import MULTIVIEW
from mvref.evaluation.metrics.curves import error_auc, share_within
from mvref.evaluation.metrics.models import Metrics
from mvref.evaluation.metrics.two_view import ESTIMATORS, estimate_pose, pose_error
from mvref.evaluation.task import Task
from mvref.features import Matches
from mvref.progress import with_progress
from mvref.resolution import reduction

LIMITS, PUBLISHED_LIMITS = (0.5, 1, 5, 10, 20), (5, 10, 20)  # degrees
PLOTTED = np.geomspace(0.05, 20, 60)
PROTOCOL_PAIRS = 1500
PROTOCOL_EDGE = 1600  # RANSAC's threshold is in pixels of images that are reduced to this


@dataclass
class RelativePose(Task):
    estimator: str
    thresholds_px: list[float]
    seeds: int

    titles: ClassVar = {"relative_pose": "Relative pose (AUC in %)"}
    smoke = ("task.seeds=2",)

    def __post_init__(self) -> None:
        if self.estimator not in list(ESTIMATORS):
            raise InputError(f"task.estimator must be one of {', '.join(ESTIMATORS)}, not {self.estimator!r}")
        if self.estimator == "poselib" and not find_spec("poselib"):
            raise InputError("task.estimator=poselib needs `pip install poselib`")
        if type(self.seeds) is not int or self.seeds < 1:
            raise InputError(f"task.seeds must be a positive whole number, not {self.seeds!r}")
        given = self.thresholds_px
        self.thresholds_px = given if isinstance(given, list) else [given]
        if not given or not all(
            type(one) in (int, float) and 0 < one < math.inf for one in self.thresholds_px
        ):
            raise InputError(f"task.thresholds_px must be positive numbers, not {given!r}")

    def unread(self, root: Path | None) -> tuple[str, ...]:
        folders = posed_pairs.find_pair_sets(root) if root else []
        return (*MULTIVIEW, "pairs") if all(map(posed_pairs.lists_pairs, folders)) else MULTIVIEW

    def run(self, context: Context) -> None:
        folders = posed_pairs.find_pair_sets(context.data_root)
        done = context.each(folders, lambda one: _read(context, one), lambda one: self.evaluate(context, one))
        if dict(done):
            context.outcome.notes.append(
                f"AUCs are means over {self.seeds} seeds of RANSAC; sd is their largest standard deviation."
            )

    def evaluate(self, context: Context, given: PosedPairs) -> None:
        name, images, names = given.folder.name, given.images, [pair.names for pair in given.pairs]
        context.check_unseen(given.megadepth_scenes)
        if given.megadepth_scenes and UNRECORDED in context.aligner.seen_scenes():
            context.warn("The weights do not record all their scenes, and may have seen these of MegaDepth.")
        keypoints, _, found = context.correspond(images, given.folder, list(dict.fromkeys(names)))
        context.note_absent(name, names, found)
        errors, counts = [], []
        for pair in with_progress(given.pairs, "Poses", context.options.progress):
            rows = found.get(pair.names, Matches.none()).indices
            points0, points1 = (
                keypoints[image][column] for image, column in zip(pair.names, rows.T, strict=True)
            )
            refined = context.locate(images, pair.names, points0, points1)
            errors.append(
                [self._errors(pair, points0, points, context.seed) for points in (points1, refined)]
            )
            counts.append(len(rows))
        sides, details = [], []
        for variant, side in context.variants(*np.moveaxis(np.array(errors), 0, -1)).items():
            # (thresholds, seeds, limits). As in glue-factory, each variant takes its best threshold.
            aucs = np.array([[[error_auc(run, limit) for limit in LIMITS] for run in runs] for runs in side])
            best = int(aucs[..., np.isin(LIMITS, PUBLISHED_LIMITS)].mean(axis=(1, 2)).argmax())
            sides.append(side[best].T)
            details.append(
                {
                    "sd": aucs[best].std(axis=0, ddof=1).max() if self.seeds > 1 else None,
                    "ransac_px": float(self.thresholds_px[best]),
                    "matches": round(np.mean(counts)),
                    "pairs": len(counts),
                }
            )
            context.outcome.plot("pose", name, variant, PLOTTED, share_within(side[best].ravel(), PLOTTED))
        context.compare("relative_pose", name, sides[0], sides[1], _summary, "pairs", details)

    def _errors(
        self, pair: PosedPair, points0: np.ndarray, points1: np.ndarray, first_seed: int
    ) -> np.ndarray:
        """(thresholds, seeds), in degrees."""
        planes0, planes1 = (
            pair.cameras[0].unproject(points0)[:, :2],
            pair.cameras[1].unproject(points1)[:, :2],
        )
        focal = np.mean(
            [one.focal_length * reduction(one.size, PROTOCOL_EDGE).mean() for one in pair.cameras]
        )
        errors = np.empty((len(self.thresholds_px), self.seeds))
        for row, column in np.ndindex(errors.shape):
            threshold, seed = float(self.thresholds_px[row] / focal), (first_seed + column) % 2**31
            pose = estimate_pose(self.estimator, planes0, planes1, threshold, seed)
            errors[row, column] = pose_error(pose, pair.cam1_from_cam0)
        return errors


def _summary(errors: np.ndarray) -> Metrics:
    """From (pairs, seeds) errors."""
    aucs: Metrics = {f"auc_{limit}deg": fmean(error_auc(run, limit) for run in errors.T) for limit in LIMITS}
    return aucs | {"median_deg": float(np.median(errors))}


def _read(context: Context, folder: Path) -> PosedPairs:
    if not posed_pairs.lists_pairs(folder):
        scene = context.read_scene(folder, needs_cameras=True)
        if not (pairs := context.select_pairs(scene)):
            raise InputError(f"{folder}: no pair of its images is chosen")
        return posed_pairs.pairs_of_scene(scene, pairs)
    given = posed_pairs.read_pair_set(folder)
    if len(given.pairs) != PROTOCOL_PAIRS:
        absent = f", and the images of {given.absent} more are absent" if given.absent else ""
        context.outcome.notes.append(
            f"{folder.name}: {len(given.pairs)} pairs{absent}. The benchmarks have {PROTOCOL_PAIRS}."
        )
    return given
