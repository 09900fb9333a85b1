"""Fitting a pair's fundamental, essential or homography matrix again, from one that is nearly right.

Each fit is a few reweighted Gauss-Newton steps, so it keeps the solution that it starts from and needs no
sampling. Points are (M, 2) and finite. The matrices take image 0 to image 1.
"""

import numpy as np

_STEPS = 4  # at most
_SETTLED = 0.02  # a step that removes less than this share of the cost is the last
_DAMPING = 1e-9  # holds what the matches leave free, such as a fundamental matrix on a plane
_CAUCHY_SCALE = 3.5  # in median errors; keeps 95% of least squares' efficiency on Gaussian noise
_UNITS = np.eye(9).reshape(9, 3, 3)
# How a matrix may change, between the bases of its singular vectors.
_KEEPING_RANK = _UNITS[1:8]
_KEEPING_ESSENTIAL = np.array([_UNITS[1] - _UNITS[3], *_UNITS[[2, 5, 6, 7]]])


def sampson_errors(matrix: np.ndarray, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """(M,) about how far the two points of each match must move to meet the epipolar constraint."""
    residuals, slopes = _epipolar_residuals(matrix, _homogeneous(points0), _homogeneous(points1))
    return np.abs(residuals) / slopes


def transfer_errors(homography: np.ndarray, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """(M,) the distance in image 1 between each point and its mapped partner."""
    mapped = _homogeneous(points0) @ homography.T
    return np.hypot(*(mapped[:, :2] / mapped[:, 2:] - points1).T)


def refit_fundamental(matrix: np.ndarray, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    frame0, frame1 = _conditioning(points0, points1)
    start = np.linalg.inv(frame1).T @ matrix @ np.linalg.inv(frame0)
    fitted = _refit_epipolar(start, _homogeneous(points0) @ frame0.T, _homogeneous(points1) @ frame1.T, False)
    return _scaled_like(frame1.T @ fitted @ frame0, matrix)


def refit_essential(matrix: np.ndarray, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    """E, for points on each camera's plane z = 1."""
    return _scaled_like(_refit_epipolar(matrix, _homogeneous(points0), _homogeneous(points1), True), matrix)


def refit_homography(matrix: np.ndarray, points0: np.ndarray, points1: np.ndarray) -> np.ndarray:
    frame0, frame1 = _conditioning(points0, points1)
    sources, targets = _homogeneous(points0) @ frame0.T, (_homogeneous(points1) @ frame1.T)[:, :2]
    fitted = frame1 @ matrix @ np.linalg.inv(frame0)
    jacobian = np.zeros((len(sources), 2, 3, 3))
    for _ in range(_STEPS):
        fitted /= np.linalg.norm(fitted)
        scaled = sources / (sources @ fitted[2])[:, None]
        mapped = scaled @ fitted[:2].T
        jacobian[:, 0, 0] = jacobian[:, 1, 1] = scaled
        jacobian[:, :, 2] = -mapped[:, :, None] * scaled[:, None]
        residuals = mapped - targets
        weights = _cauchy_weights(np.hypot(*residuals.T)).repeat(2)
        step, settled = _step(jacobian.reshape(-1, 9), residuals.ravel(), weights)
        fitted += step.reshape(3, 3)
        if settled:
            break
    return _scaled_like(np.linalg.inv(frame1) @ fitted @ frame0, matrix)


def _refit_epipolar(matrix: np.ndarray, rays0: np.ndarray, rays1: np.ndarray, essential: bool) -> np.ndarray:
    changes = _KEEPING_ESSENTIAL if essential else _KEEPING_RANK
    products = (rays1[:, :, None] * rays0[:, None]).reshape(-1, 9)

    def allowed(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest matrix of the right kind, and the (K, 9) directions in which it may change."""
        left, values, right = np.linalg.svd(matrix)
        values = np.array([1, 1 if essential else values[1] / values[0], 0])
        return left * values @ right, (left @ changes @ right).reshape(-1, 9)

    matrix, directions = allowed(matrix)
    for _ in range(_STEPS):
        residuals, slopes = _epipolar_residuals(matrix, rays0, rays1)
        weights = _cauchy_weights(np.abs(residuals) / slopes) / slopes**2
        step, settled = _step(products @ directions.T, residuals, weights)
        matrix, directions = allowed(matrix + (step @ directions).reshape(3, 3))
        if settled:
            break
    return matrix


def _epipolar_residuals(
    matrix: np.ndarray, rays0: np.ndarray, rays1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The constraint's value for each match, and the length of its gradient by the four coordinates."""
    (a1, b1, c1), (a0, b0, _) = matrix @ rays0.T, matrix.T @ rays1.T
    return a1 * rays1[:, 0] + b1 * rays1[:, 1] + c1, np.sqrt(a0**2 + b0**2 + a1**2 + b1**2) + 1e-300


def _cauchy_weights(errors: np.ndarray) -> np.ndarray:
    middle = len(errors) // 2
    return 1 / (1 + (errors / (_CAUCHY_SCALE * np.partition(errors, middle)[middle] + 1e-12)) ** 2)


def _step(jacobian: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """The Gauss-Newton step, and whether it gains so little that no other need follow."""
    weighted = jacobian.T * weights
    normal, gradient = weighted @ jacobian, weighted @ residuals
    step = -np.linalg.solve(normal + _DAMPING * normal.trace() * np.eye(len(normal)), gradient)
    return step, bool(-step @ gradient < _SETTLED * (weights @ residuals**2))


def _conditioning(points0: np.ndarray, points1: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maps that centre each image's points. They share one scale, so that errors keep their proportions."""
    centres = points0.mean(axis=0), points1.mean(axis=0)
    spread = np.abs(points0 - centres[0]).mean() + np.abs(points1 - centres[1]).mean() + 1e-9
    frame0, frame1 = (np.array([[1, 0, -x], [0, 1, -y], [0, 0, spread]]) / spread for x, y in centres)
    return frame0, frame1


def _scaled_like(matrix: np.ndarray, original: np.ndarray) -> np.ndarray:
    return matrix * (np.linalg.norm(original) / np.linalg.norm(matrix))


def _homogeneous(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones((len(points), 1))], axis=1)
