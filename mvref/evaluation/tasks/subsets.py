"""Refining many subsets of one scene's images from a single alignment, and localising the other images."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mvref.aligners.locate import PreparedImage, locate_in_query, prepare_image
from mvref.colmap_api import pycolmap
from mvref.evaluation.context import Context, Keypoints, Tentative
from mvref.evaluation.datasets.scenes import Scene
from mvref.evaluation.metrics.models import registered
from mvref.features.cached import RESIDENT
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.graph import build_graph
from mvref.io.outputs.cache import Arrays, digest
from mvref.keypoints.method import refine_keypoints
from mvref.keypoints.multiview import solve_graph
from mvref.keypoints.multiview.query import lift_matches, reliable_points
from mvref.keypoints.query import reproject_points
from mvref.keypoints.shards.run import align_graph
from mvref.resolution import reduction

RELIABLE = "reliable points"  # names the rows with our filter, which the paper does not have


def subset_refiner(context: Context, scene: Scene, whole: Tentative) -> Callable[[Tentative], Keypoints]:
    if context.aligner.chosen_rounds == 1:
        return SubsetRefiner(context, scene, whole).refine
    # Later rounds start from positions that depend on the subset, so their flows cannot be shared.
    return lambda part: (
        refine_keypoints(
            scene.images, part.keypoints, part.matches, context.options, part.scores, part.shapes or None
        ).keypoints
    )


class SubsetRefiner:
    """A pair's flows depend on that pair alone, so the result is that of refining the subset by itself."""

    def __init__(self, context: Context, scene: Scene, whole: Tentative) -> None:
        self.context, self.images = context, scene.images
        self.graph = build_graph(
            whole.keypoints, whole.matches, whole.scores, whole.shapes or None, scene.images.fingerprint
        )
        self.flows = align_graph(self.graph, scene.images, context.aligner)

    def refine(self, part: Tentative) -> Keypoints:
        options = self.context.options
        inside = np.array([name in part.keypoints for name in self.graph.names])
        edges = np.repeat(inside[self.graph.pairs].all(axis=1), np.diff(self.graph.edge_starts))
        flows = self.flows[edges]
        graph = build_graph(
            part.keypoints, part.matches, part.scores, part.shapes or None, self.images.fingerprint
        )
        shifts, _ = solve_graph(graph, flows, options, self.context.aligner.multiview)
        shifts = np.vstack([shifts, np.zeros(2)])  # the last is for node -1, the unmatched keypoints
        return {
            name: (
                part.keypoints[name] + shifts[nodes] / reduction(self.images.size(name), options.max_edge)
            ).astype(np.float32)
            for name, nodes in zip(graph.names, graph.keypoint_nodes, strict=True)
        }


class Localiser:
    """Localises a scene's images against models of its other images."""

    def __init__(self, context: Context, scene: Scene, found: Tentative) -> None:
        self.context, self.scene, self.found = context, scene, found
        self.prepare = lru_cache(RESIDENT)(self._prepare)

    def errors(
        self, query: str, raw: pycolmap.Reconstruction, refined: pycolmap.Reconstruction
    ) -> np.ndarray:
        """(variants, 2) position errors, from all points and from the reliable ones; infinite for no pose."""
        return np.array([self._errors(query, raw, False), self._errors(query, refined, True)])

    def _errors(self, query: str, model: pycolmap.Reconstruction, refine: bool) -> list[float]:
        context, scene, found = self.context, self.scene, self.found
        matches, scores = {}, {}
        for name in registered(model):
            for pair, order in (((query, name), 1), ((name, query), -1)):
                if pair in found.matches:
                    matches[name], scores[name] = found.matches[pair][:, ::order], found.scores[pair]
        lifted, votes = lift_matches(found.keypoints[query], model, matches)

        def locate() -> Arrays:  # as `refine_query` does
            references = reproject_points(lifted, votes, model, scores, self.prepare)
            return {
                "points": locate_in_query(context.aligner, self.prepare(query), lifted.points2d, references)
            }

        if refine:
            views = [
                [scene.images.fingerprint(name), vars(scene.cameras[name])] for name in (query, *matches)
            ]
            key = digest(context.aligner_key, context.options.max_shift, vars(lifted), views, matches, scores)
            lifted.points2d[:] = context.cache.arrays("queries", key, locate)["points"]
        pixel = 1 / reduction(scene.images.size(query), context.options.max_edge).min()
        return [
            _position_error(lifted.points2d[rows], lifted.points3d[rows], scene.cameras[query], context.seed)
            for rows in (slice(None), reliable_points(model, lifted.point3d_ids, pixel))
        ]

    def _prepare(self, name: str) -> PreparedImage:
        return prepare_image(self.context.aligner, self.scene.images.read(name, self.context.aligner.color))


def _position_error(points2d: np.ndarray, points3d: np.ndarray, truth: PosedCamera, seed: int) -> float:
    options = pycolmap.AbsolutePoseEstimationOptions()
    options.ransac.random_seed = seed
    # The query as an ideal pinhole camera of the same focal length would see it, about its principal point.
    focal_length = truth.camera.focal_length
    pinhole = Camera("SIMPLE_PINHOLE", truth.camera.size, (focal_length, 0, 0)).to_colmap()
    points2d = focal_length * truth.camera.unproject(points2d)[:, :2]
    usable = np.isfinite(points2d).all(axis=1)
    pose = pycolmap.estimate_and_refine_absolute_pose(points2d[usable], points3d[usable], pinhole, options)
    if pose is None:
        return np.inf
    return float(np.linalg.norm(pose["cam_from_world"].inverse().translation - truth.centre))
