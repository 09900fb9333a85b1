"""Direct affine alignment of grey patches. It needs no weights."""

import numpy as np

from mvref.aligners.base import Aligner, MultiviewDefaults, PairMatches
from mvref.aligners.gauss_newton import Stage, align_level
from mvref.aligners.neighbours import local_warps, nearest
from mvref.aligners.pyramid import Pyramid, grey_levels, pack
from mvref.flow import GRID, Flows
from mvref.resolution import rescale_points

P = dict(
    blur=0.6,
    cs=4.5,
    ck=30.0,
    fside=24,
    fs=6.0,
    fk=5.0,
    good=0.9,
    least=0.5,
    floor=0.01,
    vk=0.05,
    dk=1.0,
    far=8.0,
    pen=0.004,
    maxd=2.0,
    ftol=0.02,
    fit=8,
)


class AffineAligner(Aligner[Pyramid]):
    threaded = True
    multiview = MultiviewDefaults(partition="loose", intra_scale=0.5)

    def prepare(self, image: np.ndarray) -> Pyramid:
        return pack(*grey_levels(image, self.options.max_edge, P["blur"]))

    def descend(self, v0, v1, p0, p1, shapes, top):
        w = np.concatenate([shapes, p1[:, :, None]], axis=2).reshape(-1, 6)
        for level in range(top, 0, -1):
            w, q = align_level(v0, v1, p0, w, Stage(level, 16, P["cs"], P["ck"], 8, 0.1))
        w, q = align_level(v0, v1, p0, w, Stage(0, P["fside"], P["fs"], P["fk"], P["fit"], P["ftol"]))
        return w, q

    def search(self, v0, v1, p0, p1, hints):
        zoom = v1.zoom[0]
        top = 1 if min(zoom, v0.zoom[0]) > 1.4 else 1
        shapes = local_warps(p0, p1)
        known = np.isfinite(shapes[:, 0, 0])
        typical = np.median(shapes[known], axis=0) if known.any() else np.eye(2)
        shapes[~known] = typical

        def merit(w, q, p):
            d = np.linalg.norm(w[:, 2::3] - p, axis=1) / zoom
            return np.where(d < P["far"], q[:, 0] - P["pen"] * d**2 * (1.1 - q[:, 0]) * 3, -1)

        w, q = self.descend(v0, v1, p0, p1, shapes, top)
        score = merit(w, q, p1)

        def attempt(shapes_of, top):
            todo = np.flatnonzero(score < P["good"])
            nw, nq = self.descend(v0, v1, p0[todo], p1[todo], shapes_of(todo), top)
            ns = merit(nw, nq, p1[todo])
            b = ns > score[todo]
            w[todo[b]], q[todo[b]], score[todo[b]] = nw[b], nq[b], ns[b]

        sure = np.flatnonzero(score > 0.8)
        if len(sure) >= 3:
            attempt(
                lambda t: np.median(w.reshape(-1, 2, 3)[sure[nearest(p0[sure], p0[t], 5)], :, :2], axis=1),
                top + 1,
            )
        else:
            attempt(lambda t: shapes[t], top + 1)
        if hints is not None and P.get("hint"):
            attempt(lambda t: hints[t], top)
        q[score < 0, 0] = -1
        return w, q

    def align(self, v0: Pyramid, v1: Pyramid, matches: PairMatches) -> Flows:
        z0, z1 = np.array(v0.zoom), np.array(v1.zoom)
        p0, p1 = rescale_points(matches.points0, z0), rescale_points(matches.points1, z1)
        w, q = self.search(v0, v1, p0, p1, matches.warps)
        w = w.reshape(-1, 2, 3)
        w[q[:, 0] < 0, :, :2] = np.eye(2)
        inv = np.linalg.inv(w[:, :, :2])
        back = p0 + (inv @ (p1 - w[:, :, 2])[:, :, None])[:, :, 0]
        wb, qb = self.descend(v1, v0, p1, back, inv, 0)
        wb = wb.reshape(-1, 2, 3)
        d2 = (((wb[:, :, 2] - back) / z0) ** 2).sum(1)
        flows = Flows.zeros(len(p0))
        ok = (np.minimum(q[:, 0], qb[:, 0]) > P["least"]) & (d2 < P["maxd"] ** 2)
        for k, (ww, qq, p, za, zb) in enumerate([(w, q, p1, z0, z1), (wb, qb, p0, z1, z0)]):
            A = ww[ok, :, :2] * za / zb[:, None] - np.eye(2)
            flows.offsets[ok, k] = (
                np.einsum("mij,rcj->mrci", A, GRID) + ((ww[:, :, 2] - p) / zb)[ok, None, None]
            )
            var = (qq[:, 1] + qq[:, 3]) / za[0] ** 2 * P["vk"] + P["dk"] * d2
            flows.confidence[ok, k] = (P["floor"] / (P["floor"] + var))[ok]
        self.debug = (q, qb, d2)
        return flows
