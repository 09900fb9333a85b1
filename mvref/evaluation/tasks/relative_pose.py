"""The relative pose of calibrated pairs, as on MegaDepth-1500 and ScanNet-1500.

Each pair is refined by itself, so that nothing comes from other images: the first keypoint of a match stays,
and the second moves.
"""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import ClassVar, Literal

import numpy as np

from mvref.aligners.base import UNRECORDED
from mvref.errors import InputError
from mvref.evaluation.context import Context
from mvref.evaluation.datasets import posed_pairs
from mvref.evaluation.datasets.posed_pairs import PosedPair, PosedPairs, find_pair_sets, lists_pairs
from mvref.evaluation.metrics.curves import Metrics, error_auc, share_within
from mvref.evaluation.metrics.two_view import estimate_pose, pose_error
from mvref.evaluation.task import MULTIVIEW, Count, Positives, Task
from mvref.progress import with_progress
from mvref.resolution import reduction

LIMITS, PUBLISHED_LIMITS = (0.5, 1, 5, 10, 20), (5, 10, 20)  # degrees
PLOTTED = np.geomspace(0.05, 20, 60)
PROTOCOL_PAIRS = 1500
PROTOCOL_EDGE = 1600  # RANSAC's threshold is in pixels of images that are reduced to this


@dataclass
class RelativePose(Task):
    estimator: Literal["colmap", "opencv", "poselib"]
    thresholds_px: Positives
    seeds: Count

    titles: ClassVar = {"relative_pose": "Relative pose (AUC in %)"}

    def __post_init__(self) -> None:
        self.thresholds_px = given if isinstance(given := self.thresholds_px, list) else [given]
        super().__post_init__()
        if self.estimator == "poselib" and not find_spec("poselib"):
            raise InputError("task.estimator=poselib needs `pip install poselib`")

    def unread(self, root: Path | None) -> tuple[str, ...]:
        return (*MULTIVIEW, "pairs") if not root or all(map(lists_pairs, find_pair_sets(root))) else MULTIVIEW

    def run(self, context: Context) -> None:
        if context.each(find_pair_sets, lambda folder: _read(context, folder), self.evaluate):
            context.note(f"AUCs are means over {self.seeds} seeds of RANSAC; sd is their largest deviation.")

    def evaluate(self, context: Context, given: PosedPairs) -> None:
        name, images, names = given.folder.name, given.images, [pair.names for pair in given.pairs]
        context.check_unseen(given.megadepth_scenes)
        if given.megadepth_scenes and UNRECORDED in context.outcome.seen_scenes:
            context.note("The weights do not record their scenes, and may have seen MegaDepth's.", True)
        found, errors = context.correspond(images, given.folder, list(dict.fromkeys(names))), []
        for pair in with_progress(given.pairs, "Poses", context.options.progress):
            points0, points1 = found.points(pair.names)
            both = points1, context.locate(images, pair.names, points0, points1)
            errors.append([self._errors(pair, points0, points, context.seed) for points in both])
        matches = round(fmean(len(found.matches.get(pair, ())) for pair in names))
        counts = {"matches": matches, "pairs": len(names)}
        sides, details = [], []
        for variant, side in context.variants(*np.moveaxis(np.array(errors), 0, -1)).items():
            # (thresholds, seeds, limits). As in glue-factory, each variant takes its best threshold.
            aucs = np.array([[[error_auc(run, limit) for limit in LIMITS] for run in runs] for runs in side])
            best = int(aucs[..., np.isin(LIMITS, PUBLISHED_LIMITS)].mean(axis=(1, 2)).argmax())
            sides.append(side[best].T)
            spread = aucs[best].std(axis=0, ddof=1).max() if self.seeds > 1 else None
            details.append({"sd": spread, "ransac_px": float(self.thresholds_px[best])} | counts)
            context.outcome.plot("pose", name, variant, PLOTTED, share_within(side[best].ravel(), PLOTTED))
        context.compare("relative_pose", name, sides[0], sides[1], _summary, "pairs", details)

    def _errors(self, pair: PosedPair, points0: np.ndarray, points1: np.ndarray, seed: int) -> np.ndarray:
        """The pose errors in degrees, for each threshold and seed."""
        planes = pair.cameras[0].unproject(points0)[:, :2], pair.cameras[1].unproject(points1)[:, :2]
        focal = fmean(one.focal_length * reduction(one.size, PROTOCOL_EDGE).mean() for one in pair.cameras)
        errors = np.empty((len(self.thresholds_px), self.seeds))
        for row, column in np.ndindex(errors.shape):
            threshold = float(self.thresholds_px[row] / focal)
            pose = estimate_pose(self.estimator, *planes, threshold, (seed + column) % 2**31)
            errors[row, column] = pose_error(pose, pair.cam1_from_cam0)
        return errors


def _summary(errors: np.ndarray) -> Metrics:
    """The figures of (pairs, seeds) errors."""
    aucs = {f"auc_{limit}deg": fmean(error_auc(run, limit) for run in errors.T) for limit in LIMITS}
    return aucs | {"median_deg": float(np.median(errors))}


def _read(context: Context, folder: Path) -> PosedPairs:
    if lists_pairs(folder):
        given = posed_pairs.read_pair_set(folder)
        if (count := len(given.pairs)) != PROTOCOL_PAIRS:
            absent = f", and the images of {given.absent} more are absent" if given.absent else ""
            context.note(f"{folder.name}: {count} pairs{absent}. The benchmarks have {PROTOCOL_PAIRS}.")
        return given
    scene, pairs = context.read_scene(folder, needs_cameras=True), []
    for names in context.select_pairs(scene):
        first, second = (scene.cameras[name] for name in names)
        pose = posed_pairs.relative_pose(first.cam_from_world, second.cam_from_world)
        pairs.append(PosedPair(names, (first.camera, second.camera), pose))
    if not pairs:
        raise InputError(f"{folder}: no pair of its images is chosen")
    return PosedPairs(folder, scene.images, pairs)
