"""Aligning a whole match graph: stored shards are taken up, and the rest run here or on SLURM."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.base import Aligner
from mvref.errors import InputError
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.io.images.image_set import ImageSet
from mvref.keypoints.shards.plan import Plan, align_shards, make_plan, view_bytes
from mvref.keypoints.shards.store import ShardStore, empty_flows, flow_key
from mvref.options import Options
from mvref.progress import Progress
from mvref.runtime.slurm import run_on_slurm


def align_graph(
    graph: MatchGraph, images: ImageSet, aligner: Aligner[Any], kept: dict[int, Any] | None = None
) -> Flows:
    """`kept` holds prepared images from one call to the next, if the cache has room for them all."""
    options = aligner.options
    if options.slurm and options.work_dir is None:
        raise InputError("option slurm needs work_dir, a folder that every node can reach")
    if not len(graph.edges):
        return Flows.zeros(0)
    plan = make_plan(graph, images, aligner)
    store = None
    if options.work_dir is not None:
        store = ShardStore(options.work_dir, flow_key(graph, images, aligner, plan.shards))
    flows = empty_flows(len(graph.edges), store)
    bar = Progress("Aligning", len(flows), options.progress, "match")

    def gather(shards: Sequence[int]) -> list[int]:
        """Take up those of `shards` that are stored, and return the others."""
        missing = []
        for shard in shards:
            if store and (part := store.read(shard, plan.edges(shard))) is not None:
                flows[plan.edges(shard)] = part
                bar.update(len(part))
            else:
                missing.append(shard)
        return missing

    with bar:
        missing = gather(range(len(plan.shards)))
        if store and options.slurm and missing:
            task = _Task.of(plan, store, options)
            run_on_slurm(task, missing, gather, task.graph_file.parent, options)
            task.graph_file.unlink()
        else:
            if kept is not None and view_bytes(graph, images, aligner).sum() > aligner.view_budget():
                kept = None
            for shard, part in align_shards(plan, missing, aligner, store, bar.update, kept):
                flows[plan.edges(shard)] = part
    return flows


@dataclass(frozen=True)
class _Task:
    """What a SLURM job runs. The graph, which may be large, is written once for all of them."""

    graph_file: Path
    names: tuple[str, ...]
    images: ImageSet
    shards: list[np.ndarray]
    store: ShardStore
    options: Options

    @classmethod
    def of(cls, plan: Plan, store: ShardStore, options: Options) -> "_Task":
        folder = Path(tempfile.mkdtemp(prefix="slurm-", dir=store.folder))
        arrays: dict[str, Any] = {k: v for k, v in vars(plan.graph).items() if isinstance(v, np.ndarray)}
        np.savez(folder / "graph.npz", **arrays)
        local = replace(options, slurm=None, progress=False)
        return cls(folder / "graph.npz", plan.graph.names, plan.images, plan.shards, store, local)

    def __call__(self, shards: list[int]) -> None:
        with np.load(self.graph_file) as arrays:
            fields: dict[str, Any] = {"names": self.names, "keypoint_nodes": (), "warps": None, **arrays}
        aligner = create_aligner(self.options)
        plan = Plan(MatchGraph(**fields), self.images, self.shards, aligner.joint)
        missing = [shard for shard in shards if self.store.read(shard, plan.edges(shard)) is None]
        for shard, _ in align_shards(plan, missing, aligner, self.store):
            print(f"Finished shard {shard}", flush=True)
