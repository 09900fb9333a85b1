"""Where other people's weights are published, and what their bytes must be."""

from typing import NamedTuple


class Source(NamedTuple):
    url: str  # of a commit or a release, where the host has such
    sha256: str | None = None  # None where neither a published hash nor a copy was at hand
    fallback: str | None = None  # a branch, which is safe only because the hash is checked


def _github(path: str, sha256: str | None, branch: str = "") -> Source:
    """A file at `owner/repository/commit/path`."""
    url = f"https://raw.githubusercontent.com/{path}"
    return Source(url, sha256, url.replace(path.split("/")[2], branch) if branch else None)


_LIGHTGLUE = "https://github.com/cvg/LightGlue/releases/download/v0.1_arxiv"
_XFEAT = "verlab/accelerated_features/e92685f57f8318b18725c5c8c0bd28c7fe188d9a/weights"
_SOURCES = (
    _github(
        "Shiaoming/ALIKED/683d7c65197395c0b3f01ebe76e1084a27e73a65/models/aliked-n16.pth",
        "5be8704840ed662d9d8c561bf7279c222092674e7eb05fd0feab94899e9d82f2",
    ),
    _github(
        "cvlab-epfl/disk/f0074c387b755a4e370720ecd5fd68f939d2181e/depth-save.pth",
        "9c2ee4ded238892dfa51569941372601e35e4a74aa6f84ea80053d2ab1c07abe",
        branch="master",
    ),
    _github(
        "DagnyT/hardnet/74fe11a77460aa2aef84ffeb07fa5cde3afec37f/"
        "pretrained/pretrained_all_datasets/HardNet++.pth",
        sha256=None,
    ),
    _github(
        "axelBarroso/Key.Net-Pytorch/5ca39ae614ea3c03f38dc3a2b71cb80589b483fc/"
        "model/weights/keynet_pytorch.pth",
        "59d3a46d57b439513acf531877fdfaa95eb550ccd10ec462e23d7c1f7a86d52a",
        branch="main",
    ),
    _github(
        "naver/r2d2/0ff8f6afcbea91f19613d0cb7d93143a977830f5/models/r2d2_WASF_N16.pt",
        "9ae90e02a9a133d100ca7aeaa32f4d4d7736a6dd222a530a25c8f7da5e508528",
    ),
    _github(
        "magicleap/SuperPointPretrainedNetwork/1fda796addba9b6f8e79d586a3699700a86b1cea/superpoint_v1.pth",
        "52b6708629640ca883673b5d5c097c4ddad37d8048b33f09c8ca0d69db12c40e",
    ),
    _github(f"{_XFEAT}/xfeat.pt", "0f5187fd7bedd26c7fe6acc9685444493a165a35ecc087b33c2db3627f3ea10b"),
    _github(
        f"{_XFEAT}/xfeat-lighterglue.pt",
        "766102df37f11189efe5b0811d1f47c72b22629b79bfabfcfff9d2a2f84654b8",
    ),
    Source(
        f"{_LIGHTGLUE}/aliked_lightglue.pth",
        "d975e965b105311a6143194852297dff4f02aea5cc2e10cecfed966ca0e22503",
    ),
    Source(
        f"{_LIGHTGLUE}/disk_lightglue.pth", "b5b21d47ea24f2c5e501aec9c91b9716e4c8c3429a4dc1e615c133c4c9378335"
    ),
    Source(
        f"{_LIGHTGLUE}/superpoint_lightglue.pth",
        "6ff7040d0a497fc6639337946d7538dae07428c18f77a067a0b5a960e7cc551a",
    ),
    Source(
        "https://download.pytorch.org/models/vgg16-397923af.pth",
        "397923af8e79cdbb6a7127f12361acd7a2f83e06b05044ddf496e83de57a5bf0",
    ),
    Source("https://dusmanu.com/files/d2-net/d2_tf.pth"),
    Source("https://cvg-data.inf.ethz.ch/hloc/netvlad/Pitts30K_struct.mat"),
)
OFFICIAL = {source.url.rpartition("/")[2]: source for source in _SOURCES}
