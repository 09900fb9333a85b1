"""Points from rays, however rough the cameras are."""

from dataclasses import replace

import numpy as np

from mvref.photogrammetry.adjustment.adjust import fit_points, track_costs
from mvref.photogrammetry.adjustment.bundle import CameraSet, Tracks, unit
from mvref.threads import ONE_THREAD, Threads

_DEPTHS = 20_000  # observations, which settle a median


def triangulate(cameras: CameraSet, tracks: Tracks) -> Tracks:
    """The point nearest to each track's rays. If they part, a point at the usual depth on the first ray."""
    if not len(tracks):
        return tracks
    firsts, (centres, rays, equations) = tracks.starts[:-1], _ray_equations(cameras, tracks)
    points = _solved(np.add.reduceat(equations, firsts))
    depths = np.minimum.reduceat(((points[tracks.point_of] - centres) * rays).sum(axis=1), firsts)
    usual = np.median(depths[depths > 1e-6]) if (depths > 1e-6).any() else 1.0
    on_first_ray = centres[firsts] + usual * rays[firsts]
    points = np.where((depths > 0.05 * usual)[:, None], points, on_first_ray)
    return replace(tracks, points=points)


def transfer_errors(cameras: CameraSet, tracks: Tracks, least_parallax: float) -> np.ndarray:
    """(N,) the angle between each ray and the point that the other rays of its track triangulate.

    NaN where the directions of those have a standard deviation under `least_parallax`.
    """
    centres, rays, equations = _ray_equations(cameras, tracks)
    others = np.add.reduceat(equations, tracks.starts[:-1])[tracks.point_of] - equations
    angles = np.arccos(np.clip((unit(_solved(others) - centres) * rays).sum(axis=1), -1, 1))
    least = least_parallax**2 * (tracks.lengths[tracks.point_of] - 1) ** 3
    return np.where(np.linalg.det(others[:, :, :3]) > least, angles, np.nan)


def _ray_equations(cameras: CameraSet, tracks: Tracks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ray's origin and direction, and the normal equations (N, 3, 4) of a point's distance from it."""
    centres = cameras.origins(tracks.image_of, tracks.pixels)
    rays = np.nan_to_num(cameras.bearings(tracks.image_of, tracks.pixels))
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    return centres, rays, np.concatenate([across, across @ centres[:, :, None]], axis=2)


def _solved(equations: np.ndarray) -> np.ndarray:
    return np.linalg.solve(equations[:, :, :3] + 1e-10 * np.eye(3), equations[:, :, 3:])[:, :, 0]


def refit_points(cameras: CameraSet, tracks: Tracks, scale: float, threads: Threads = ONE_THREAD) -> Tracks:
    """The points for other cameras: each starts where it is or from its rays, whichever fits better."""

    def refitted(part: Tracks, _: slice) -> np.ndarray:
        anew = triangulate(cameras, part)
        better = (track_costs(cameras, anew, scale) < track_costs(cameras, part, scale))[:, None]
        part = replace(part, points=np.where(better, anew.points, part.points))
        return fit_points(cameras, part, scale, 3).points

    return replace(tracks, points=np.concatenate(tracks.map_parts(refitted, threads)))


def held_out_costs(cameras: CameraSet, held_out: Tracks, scale: float) -> np.ndarray:
    """(P,) the costs of tracks that had no part in making the cameras, with their points fitted anew."""
    return track_costs(cameras, refit_points(cameras, held_out, scale), scale)


def is_lower(costs: np.ndarray, others: np.ndarray, margin: float) -> bool:
    """Whether a dozen or more tracks' `costs` are lower by the share `margin`, and by 2.5 standard errors."""
    gains = others - costs
    return len(gains) >= 12 and gains.sum() > max(
        margin * others.sum(), 2.5 * gains.std() * np.sqrt(len(gains))
    )


def ray_errors(rays0: np.ndarray, rays1: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The angle by which unit rays (N, 3) fail to meet in front of both cameras.

    `baseline`, (3,) or (N, 3), leads from the first to the second.
    """
    normals = unit(np.cross(rays0, unit(baseline)))
    off_plane = np.arcsin(np.clip(np.abs((normals * rays1).sum(axis=1)), 0, 1))
    converging = ((rays1 - rays0) * baseline).sum(axis=1) < 0
    return np.where(converging, off_plane, np.arccos(np.clip((rays0 * rays1).sum(axis=1), -1, 1)))


def scene_depth(cameras: CameraSet, tracks: Tracks) -> float:
    """The median distance from a camera to a point that it sees."""
    some = slice(0, None, len(tracks.pixels) // _DEPTHS + 1)
    rays = tracks.points[tracks.point_of[some]] - cameras.centres[tracks.image_of[some]]
    return float(np.median(np.linalg.norm(rays, axis=1))) if len(rays) else 1.0


def parallax_angles(cameras: CameraSet, tracks: Tracks) -> np.ndarray:
    """(P,) in radians: the widest angle between a track's first ray and another."""
    rays = unit(tracks.points[tracks.point_of] - cameras.centres[tracks.image_of])
    cosines, firsts = np.ones(len(tracks)), tracks.starts[tracks.point_of]
    np.minimum.at(cosines, tracks.point_of, (rays * rays[firsts]).sum(axis=1))
    return np.arccos(np.clip(cosines, -1, 1))
