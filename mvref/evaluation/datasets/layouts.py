"""What the datasets' readers share, and what to tell a user whose dataset is missing."""

from pathlib import Path
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.io.text import read_text

LAYOUTS = {
    "images": """\
    images/*.jpg            or the photos themselves, or one such folder for each scene""",
    "hpatches": """\
    <sequence>/1.ppm ... 6.ppm      any image format
    <sequence>/H_1_2 ... H_1_6
Or add download=true to the command, which fetches the full sequences (1.28 GB) into that folder.""",
    "eth3d": """\
    <scene>/images/dslr_images_undistorted/*.JPG
    <scene>/dslr_calibration_undistorted/cameras.txt, images.txt
    <scene>/dslr_scan_eval/scan_alignment.mlp, scan*.ply      optional
or <scene>/images/*, with a COLMAP model in <scene>/truth or with <scene>/cameras/<image>.camera.
Download multi_view_training_dslr_undistorted.7z and multi_view_training_dslr_scan_eval.7z
from https://www.eth3d.net/datasets""",
    "posed": """\
    <scene>/images/*
    <scene>/truth/      a COLMAP model of the ground-truth cameras
    <scene>/start/      a COLMAP model of the cameras to refine, or <scene>/transforms.json
One of the two is enough: without a start, the ground truth is disturbed. data_root=null renders scenes.""",
    "pairs": """\
    <set>/views.txt and pairs.txt, or pairs_calibrated.txt, and images/*      as glue-factory keeps them
or <set>/test.npz, intrinsics.npz, scene*/color/*      LoFTR's scannet_test_1500
or <set>/*pairs_with_gt.txt, images/*         as SuperGlue lists ScanNet-1500
or <set>/*.npz, Undistorted_SfM/*             as LoFTR indexes MegaDepth-1500
or <scene>/images/*, with a COLMAP model in <scene>/truth or with <scene>/cameras/<image>.camera.
MegaDepth-1500 is at https://cvg-data.inf.ethz.ch/megadepth/megadepth1500.zip""",
    "lfe": """\
    <scene>/images/*
    <scene>/truth/ (a COLMAP model) or <scene>/cameras/<image>.camera      optional
Download the sets as https://github.com/ahojnnes/local-feature-evaluation describes""",
}


def missing_dataset(root: Path, layout: str) -> InputError:
    cause = "holds no data for this task" if root.is_dir() else "is not a folder"
    return InputError(f"{root} {cause}. Set data_root to a folder with this layout:\n{layout}")


def subfolders(root: Path) -> list[Path]:
    return sorted(path for path in root.glob("[!.]*") if path.is_dir() and not path.name.startswith("__"))


def read_numbers(path: Path, what: str, count: int) -> np.ndarray:
    """A text file of finite numbers, however they are spaced."""
    words = " ".join(line.partition("#")[0] for line in read_text(path).splitlines()).split()
    if len(words) != count:
        raise InputError(f"{path}: not {what}: it holds {len(words)} numbers, not {count}")
    return as_numbers(words, f"{path}: not {what}")


def as_numbers(values: Any, where: str) -> np.ndarray:
    try:
        return np.asarray_chkfinite(values, float)
    except ValueError as error:
        raise InputError(f"{where}: expected finite numbers: {str(error)[:200]}") from error


def is_rotation(matrix: np.ndarray) -> bool:
    """Whether it is one, up to the rounding of a text file."""
    return np.allclose(matrix @ matrix.T, np.eye(3), atol=0.02) and np.linalg.det(matrix) > 0
