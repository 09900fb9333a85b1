"""Flows on disk, in shards, so that alignment can resume and be spread over machines.

A store is a folder named by a hash of everything the flows depend on. Each shard is an `.npz` file of
`version`, `key`, `edges` (the graph's edge numbers), `offsets`, `confidence` and, since version 2,
`covariance`. Those three are as in `Flows`. They are written and read as a `Cache`'s arrays are, but
under the names that releases have stored them by.
"""

import os
import tempfile
from pathlib import Path

import numpy as np

from mvref.errors import InputError
from mvref.flow import Flows
from mvref.io.outputs.atomic import remove_leftovers, unwritable
from mvref.io.outputs.cache import digest, read_arrays, write_arrays
from mvref.keypoints.shards.plan import Plan

VERSION = 2
_MATCHES_IN_MEMORY = 1_000_000  # 88 MB


def flow_key(plan: Plan) -> str:
    """A hash of the pixels, keypoints, matches, aligner and the split into shards; of no solver setting."""
    graph, images, aligner = plan.graph, plan.images, plan.aligner
    pixels = [images.fingerprint(graph.names[image]) for image in np.unique(graph.pairs)]
    arrays = graph.node_starts, graph.points, graph.edges, graph.warps, graph.scales
    return digest(aligner.identity(), int(aligner.options.max_edge), pixels, arrays, plan.shards)


class ShardStore:
    def __init__(self, work_dir: str | os.PathLike[str], key: str) -> None:
        self.key = key
        self.folder = Path(work_dir).absolute() / f"flows-{key}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable(Path(work_dir), error, "work there") from error
        remove_leftovers(self.folder)

    def path(self, shard: int) -> Path:
        return self.folder / f"{shard:06d}.npz"

    def write(self, shard: int, edges: np.ndarray, flows: Flows) -> None:
        write_arrays(self.path(shard), {"version": VERSION, "key": self.key, "edges": edges, **vars(flows)})

    def read(self, shard: int, edges: np.ndarray) -> Flows | None:
        """A shard's flows. None if it is absent, damaged or not the one asked for: it is then made again."""
        stored = read_arrays(path := self.path(shard)) or {}
        if (version := int(stored.get("version", 0))) > VERSION:
            raise InputError(f"{path} was written by a newer mvref; upgrade, or use another work_dir")
        names = ("offsets", "confidence", "covariance")[: 3 if version >= 2 else 2]
        if not stored.keys() >= {"key", "edges", *names} or stored["key"] != self.key:
            return None
        return Flows(*(stored[name] for name in names)) if np.array_equal(stored["edges"], edges) else None


def empty_flows(count: int, store: ShardStore | None) -> Flows:
    """Zero flows. Those of a large graph live in an unnamed file, which the system pages as needed."""
    if count <= _MATCHES_IN_MEMORY:
        return Flows.zeros(count)
    with tempfile.TemporaryFile(dir=store.folder if store else None) as file:
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error now, not a crash on a later write
            os.posix_fallocate(file.fileno(), 0, count * 84)
        offsets = np.memmap(file, np.float16, "r+", shape=(count, 2, 3, 3, 2))
        covariance = np.memmap(file, np.float16, "r+", offset=offsets.nbytes, shape=(count, 2, 3))
    return Flows(offsets, np.zeros((count, 2), np.float16), covariance)
