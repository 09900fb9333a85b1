"""The linear algebra of a bundle adjustment: residuals, Jacobians, and eliminating the points.

An observation has the residual r, the Jacobian P by its point and the Jacobian C by its image's
parameters. With L L' = sum(P' P) + damping for each point, and Q = P inverse(L'), the images' step solves

    sum over a and b of one track:  C_a' (I[a = b] - Q_a Q_b') C_b  step  =  -sum C_a' (r_a - Q_a q)

where q = inverse(L) sum(P' r).
"""

from typing import NamedTuple

import numpy as np

from mvref import simd
from mvref.compiled import inner_kernel, step

POINT_SIZE = 3
POSE_SIZE = 6


class Linearisation(NamedTuple):
    """Whitened, and weighted by the robust loss."""

    residuals: np.ndarray  # (N, 2)
    by_point: np.ndarray  # (N, 2, POINT_SIZE)
    by_image: np.ndarray  # (N, 2, K): the parameter blocks, side by side


class Elimination(NamedTuple):
    factors: np.ndarray  # (P, POINT_SIZE, POINT_SIZE) L
    gradients: np.ndarray  # (P, POINT_SIZE) q
    couplings: np.ndarray  # (N, 2, POINT_SIZE) Q


class BlockPattern(NamedTuple):
    """The pairs of images, first <= second, that share a point; and each image's observations."""

    block_starts: np.ndarray  # (I + 1,)
    block_columns: np.ndarray  # (B,)
    observation_starts: np.ndarray  # (I + 1,)
    observations: np.ndarray  # (N,)


@inner_kernel
def transform_points(
    poses: np.ndarray, image_of: np.ndarray, points: np.ndarray, point_of: np.ndarray, out: np.ndarray
) -> None:
    """Each observation's point in the frame of its camera."""
    for n in range(len(image_of)):
        pose, point = poses[image_of[n]], points[point_of[n]]
        for k in range(3):
            out[n, k] = pose[k, 0] * point[0] + pose[k, 1] * point[1] + pose[k, 2] * point[2] + pose[k, 3]


@inner_kernel
def weigh(weights: np.ndarray, columns: np.ndarray) -> None:
    """Multiply `columns` (N, 2, K) by `weights` (N, 2, 2) in place. A zero weight turns NaN into zero too."""
    for n in range(len(weights)):
        w = weights[n]
        ignored = w[0, 0] == 0 and w[0, 1] == 0
        for k in range(columns.shape[2]):
            across, down = columns[n, 0, k], columns[n, 1, k]
            for row in range(2):
                columns[n, row, k] = 0.0 if ignored else w[row, 0] * across + w[row, 1] * down


@inner_kernel
def by_points(by_local: np.ndarray, image_of: np.ndarray, poses: np.ndarray, out: np.ndarray) -> None:
    """From a derivative by the point in its camera's frame to one by the point in the world."""
    for n in range(len(image_of)):
        for row in range(2):
            for k in range(3):
                out[n, row, k] = _dot(by_local[n, row], poses[image_of[n], :, k])


@inner_kernel
def by_poses(
    by_local: np.ndarray,
    local: np.ndarray,
    image_of: np.ndarray,
    cam_from_world: np.ndarray,
    cam_from_rig: np.ndarray,
    out: np.ndarray,
) -> None:
    """The same, to a derivative by the pose of the image's frame."""
    for n in range(len(image_of)):
        pose, rig = cam_from_world[image_of[n]], cam_from_rig[image_of[n]]
        x, y, z = local[n, 0] - rig[0, 3], local[n, 1] - rig[1, 3], local[n, 2] - rig[2, 3]
        for row in range(2):
            dx, dy, dz = by_local[n, row, 0], by_local[n, row, 1], by_local[n, row, 2]
            about_x, about_y, about_z = y * dz - z * dy, z * dx - x * dz, x * dy - y * dx
            for k in range(3):
                out[n, row, k] = about_x * rig[0, k] + about_y * rig[1, k] + about_z * rig[2, k]
                out[n, row, 3 + k] = -(dx * pose[0, k] + dy * pose[1, k] + dz * pose[2, k])


@step
def _cholesky(matrix: np.ndarray) -> None:
    """In place, in the lower triangle."""
    for i in range(POINT_SIZE):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(max(total, 1e-30)) if i == j else total / matrix[j, j]


@step
def _solve_lower(factor: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(POINT_SIZE):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * out[k]
        out[i] = total / factor[i, i]


@inner_kernel
def eliminate_points(linear: Linearisation, starts: np.ndarray, damping: float, out: Elimination) -> None:
    """Fill `out`, whose factors and gradients come in as zeros."""
    for point in range(len(starts) - 1):
        hessian, gradient = out.factors[point], out.gradients[point]
        for n in range(starts[point], starts[point + 1]):
            for row in range(2):
                jacobian = linear.by_point[n, row]
                for i in range(POINT_SIZE):
                    gradient[i] += jacobian[i] * linear.residuals[n, row]
                    for j in range(POINT_SIZE):
                        hessian[i, j] += jacobian[i] * jacobian[j]
        stiffness = damping * (hessian[0, 0] + hessian[1, 1] + hessian[2, 2]) + 1e-12
        for i in range(3):
            hessian[i, i] += stiffness
        _cholesky(hessian)
        _solve_lower(hessian, gradient, gradient)
        for n in range(starts[point], starts[point + 1]):
            for row in range(2):
                _solve_lower(hessian, linear.by_point[n, row], out.couplings[n, row])


@step
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(POINT_SIZE):
        total += first[i] * second[i]
    return total


@step
def _add_product(
    left: np.ndarray,
    middle: tuple[float, float, float, float],
    right: np.ndarray,
    column: int,
    like: simd.Vector,
    out: np.ndarray,
) -> None:
    """Add left' (K, 2) middle (2, 2) right (2, K) to `out`, in one vector's columns from `column` on."""
    size = len(out)
    upper, lower = simd.load(right, column, like), simd.load(right, size + column, like)
    upper, lower = middle[0] * upper + middle[1] * lower, middle[2] * upper + middle[3] * lower
    for row in range(size):
        at = row * size + column
        simd.store(out, at, simd.load(out, at, like) + left[0, row] * upper + left[1, row] * lower)


@inner_kernel
def reduce_images(
    images: np.ndarray,
    linear: Linearisation,
    eliminated: Elimination,
    pattern: BlockPattern,
    starts: np.ndarray,
    point_of: np.ndarray,
    image_of: np.ndarray,
    block_of: np.ndarray,
    blocks: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Add the rows of `images` to the reduced system: `blocks` (B, K, K) and `gradients` (I, K).

    `block_of` (I,) is scratch. No other image's rows are written, so threads may share the outputs.
    """
    size, couplings, by_image = blocks.shape[1], eliminated.couplings, linear.by_image
    for image in images:
        for block in range(pattern.block_starts[image], pattern.block_starts[image + 1]):
            block_of[pattern.block_columns[block]] = block
        for at in range(pattern.observation_starts[image], pattern.observation_starts[image + 1]):
            a = pattern.observations[at]
            point, first = point_of[a], by_image[a]
            for row in range(2):
                residual = linear.residuals[a, row] - _dot(couplings[a, row], eliminated.gradients[point])
                for i in range(size):
                    gradients[image, i] += first[row, i] * residual
            for b in range(starts[point], starts[point + 1]):
                if image_of[b] < image:
                    continue
                same, other, out = 1.0 if a == b else 0.0, by_image[b], blocks[block_of[image_of[b]]]
                middle = (
                    same - _dot(couplings[a, 0], couplings[b, 0]),
                    -_dot(couplings[a, 0], couplings[b, 1]),
                    -_dot(couplings[a, 1], couplings[b, 0]),
                    same - _dot(couplings[a, 1], couplings[b, 1]),
                )
                for column in range(0, size - 3, 4):
                    _add_product(first, middle, other, column, simd.zeros(np.float64, 4), out)
                if size & 2:
                    _add_product(first, middle, other, size & ~3, simd.zeros(np.float64, 2), out)
                if size & 1:
                    _add_product(first, middle, other, size - 1, simd.zeros(np.float64, 1), out)


@inner_kernel
def step_points(
    linear: Linearisation,
    eliminated: Elimination,
    starts: np.ndarray,
    image_of: np.ndarray,
    image_steps: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each point's step (P, POINT_SIZE), once the images' steps (I, K) are known."""
    for point in range(len(starts) - 1):
        move, factor = out[point], eliminated.factors[point]
        for i in range(POINT_SIZE):
            move[i] = -eliminated.gradients[point, i]
        for n in range(starts[point], starts[point + 1]):
            for row in range(2):
                moved = 0.0
                for k in range(image_steps.shape[1]):
                    moved += linear.by_image[n, row, k] * image_steps[image_of[n], k]
                for i in range(POINT_SIZE):
                    move[i] -= eliminated.couplings[n, row, i] * moved
        for i in range(POINT_SIZE - 1, -1, -1):
            for k in range(i + 1, POINT_SIZE):
                move[i] -= factor[k, i] * move[k]
            move[i] /= factor[i, i]
