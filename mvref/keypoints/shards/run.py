"""Aligning a whole match graph: stored shards are taken up, and the rest run here or on SLURM."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mvref.aligners import create_aligner
from mvref.aligners.base import Aligner
from mvref.errors import InputError
from mvref.flow import Flows
from mvref.graph import MatchGraph
from mvref.io.images.image_set import ImageSet
from mvref.keypoints.shards.plan import Plan
from mvref.keypoints.shards.store import ShardStore, empty_flows, flow_key
from mvref.options import Options
from mvref.progress import Progress
from mvref.runtime.slurm import run_on_slurm


def align_graph(
    graph: MatchGraph, images: ImageSet, aligner: Aligner[Any], kept: dict[int, Any] | None = None
) -> Flows:
    """The flows of every edge. `kept` holds prepared images from one call to the next, if they all fit."""
    if (options := aligner.options).slurm and options.work_dir is None:
        raise InputError("option slurm needs work_dir, a folder that every node can reach")
    if not len(graph.edges):
        return Flows.zeros(0)
    plan = Plan(graph, images, aligner)
    store = None if options.work_dir is None else ShardStore(options.work_dir, flow_key(plan))
    flows = empty_flows(len(graph.edges), store)

    def gather(shards: Sequence[int]) -> list[int]:
        """Take up those of `shards` that are stored, and return the others."""
        missing = []
        for shard in shards:
            if store and (part := store.read(shard, edges := plan.edges(plan.shards[shard]))):
                flows[edges] = part
                bar.update(len(part))
            else:
                missing.append(shard)
        return missing

    with Progress("Aligning", len(flows), options.progress, "match") as bar:
        missing = gather(range(len(plan.shards)))
        if store and options.slurm and missing:
            file = Path(tempfile.mkdtemp(prefix="slurm-", dir=store.folder), "graph.npz")
            arrays: Any = {key: value for key, value in vars(graph).items() if isinstance(value, np.ndarray)}
            np.savez(file, **arrays)  # once for all jobs, as it may be large
            job = partial(_job, file, graph.names, images, store, replace(options, slurm=None))
            run_on_slurm(job, missing, gather, file.parent, options)
            file.unlink()
        else:
            for edges, part in _align(plan, missing, store, kept, bar.update):
                flows[edges] = part
    return flows


def _align(
    plan: Plan, shards: list[int], store: ShardStore | None, kept: Any, advance: Callable[[int], object]
) -> Iterator[tuple[np.ndarray, Flows]]:
    """Align `shards`, and store each and yield its edges and flows as it is finished."""
    with closing(plan.align([step for shard in shards for step in plan.shards[shard]], kept)) as results:
        for shard in shards:
            parts = []
            for part in islice(results, len(plan.shards[shard])):
                parts.append(part)
                advance(len(part))
            edges, flows = plan.edges(plan.shards[shard]), Flows.join(parts)
            if store:
                store.write(shard, edges, flows)
            yield edges, flows


def _job(
    file: Path, names: object, images: ImageSet, store: ShardStore, options: Options, shards: list[int]
) -> None:
    with np.load(file) as arrays:
        fields: Any = {"names": names, "keypoint_nodes": (), "warps": None, **arrays}
    plan = Plan(MatchGraph(**fields), images, create_aligner(options))
    missing = [shard for shard in shards if not store.read(shard, plan.edges(plan.shards[shard]))]
    for shard, _ in zip(missing, _align(plan, missing, store, None, int), strict=True):
        print(f"Finished shard {shard}", flush=True)
