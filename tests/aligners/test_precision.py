import cv2
import numpy as np
import pytest

import mvref


@pytest.mark.slow
def test_bfloat16_moves_real_keypoints_far_less_than_their_error(real_data):
    aligner, count = "patchflow", 20  # few, since most CPUs emulate bfloat16 slowly
    folder = real_data / "hpatches/v_graffiti"
    images = [next(folder.glob(f"{number}.*")) for number in (1, 2)]
    points0, points1 = np.hsplit(np.load(real_data / "pairs/v_graffiti.npz")["superpoint_2"].astype(float), 2)
    truth = cv2.perspectiveTransform(points0[None], np.loadtxt(folder / "H_1_2"))[0]
    right = np.flatnonzero(np.linalg.norm(points1 - truth, axis=1) < 3)
    rows = np.random.default_rng(0).permutation(right)[:count]
    full, low = (
        mvref.refine_pair(
            *images, points0[rows], points1[rows], aligner=aligner, precision=precision, device="cpu"
        )
        for precision in ("float32", "bfloat16")
    )
    moves = np.linalg.norm(low - full, axis=1)
    errors = [np.median(np.linalg.norm(points - truth[rows], axis=1)) for points in (full, low)]
    print(f"{aligner}: moved a median of {np.median(moves):.4f} px, and at most {moves.max():.3f} px")
    print(f"median error {errors[0]:.3f} px in float32, {errors[1]:.3f} px in bfloat16")
    assert 0 < np.median(moves) < 0.02 and errors[1] < errors[0] + 0.02
