"""D2-Net (Dusmanu et al., CVPR 2019), at one scale or three."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mvref.features.network import Detections, NetworkFeature, imagenet_normalized

PREPROCESSING = ("caffe", "imagenet")
CAFFE_MEAN = (103.939, 116.779, 123.68)  # blue, green, red
MAX_EDGE_RESPONSE = 7.2  # the Hessian's squared trace over its determinant
# The first biases of conv4_3 in torchvision's VGG16. Training D2-Net changes that layer.
IMAGENET_BIASES = (0.0531, 0.0105, 0.2303, 0.0376, 0.0864, -0.0534)


def vgg_trunk() -> nn.Sequential:
    """VGG16 up to conv4_3, with its last block dilated in place of being subsampled."""

    def block(inputs: int, width: int, depth: int, dilation: int = 1) -> list[nn.Module]:
        sizes = [inputs] + [width] * (depth - 1)
        convolutions = [nn.Conv2d(size, width, 3, padding=dilation, dilation=dilation) for size in sizes]
        return [layer for convolution in convolutions for layer in (convolution, nn.ReLU(inplace=True))]

    return nn.Sequential(
        *[*block(3, 64, 2), nn.MaxPool2d(2)],
        *[*block(64, 128, 2), nn.MaxPool2d(2)],
        *[*block(128, 256, 3), nn.AvgPool2d(2, stride=1)],
        *block(256, 512, 3, dilation=2),
    )


@dataclass(kw_only=True)
class D2Net(NetworkFeature):
    multiscale: bool
    preprocessing: str

    color = True
    checkpoint = "d2_tf.pth"
    entry = "model"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect("preprocessing", self.preprocessing in PREPROCESSING, " or ".join(PREPROCESSING))

    def build(self) -> nn.Module:
        return nn.ModuleDict({"dense_feature_extraction": nn.ModuleDict({"model": vgg_trunk()})})

    @property
    def is_stand_in(self) -> bool:
        """Whether the weights are plain VGG16's, whatever their file is called."""
        biases = self.network.dense_feature_extraction.model[-2].bias.detach()[: len(IMAGENET_BIASES)]
        return torch.allclose(biases, biases.new_tensor(IMAGENET_BIASES), atol=2e-4)

    def run(self, image: Tensor) -> Detections:
        if self.preprocessing == "caffe":
            image = 255 * image.flip(1) - image.new_tensor(CAFFE_MEAN)[:, None, None]
        else:
            image = imagenet_normalized(image)
        levels, coarser, taken = [], None, image.new_zeros(1, 1, 1, 1)
        for rank, scale in enumerate((0.5, 1.0, 2.0) if self.multiscale else (1.0,), start=1):
            level = F.interpolate(image, scale_factor=scale, mode="bilinear", align_corners=True)
            dense = self.network.dense_feature_extraction.model(level)
            if coarser is not None:
                dense += F.interpolate(coarser, dense.shape[2:], mode="bilinear", align_corners=True)
            coarser, taken = dense, F.interpolate(taken, dense.shape[2:])
            peaks, offsets, scores = find_peaks(dense[0])
            peaks &= taken[0, 0] == 0
            taken[0, 0, peaks] = 1
            cells, descriptors, scores = describe(dense, peaks, offsets, scores)
            factors = image.new_tensor([image.shape[3] / level.shape[3], image.shape[2] / level.shape[2]])
            levels.append(((4 * cells + 1.5) * factors, descriptors, scores / rank))
        keypoints, descriptors, scores = map(torch.cat, zip(*levels, strict=True))
        return keypoints, descriptors, scores


def find_peaks(dense: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In each cell's strongest channel: whether it is a peak, the (x, y) offset to it, and its value."""
    value, channel = dense.max(dim=0)
    height, width = value.shape
    padded = F.pad(dense, (1, 1, 1, 1))
    around = [[padded[:, r : r + height, c : c + width] for c in range(3)] for r in range(3)]
    n = torch.stack([torch.cat([shifted.gather(0, channel[None]) for shifted in row]) for row in around])
    dx, dy = (n[1, 2] - n[1, 0]) / 2, (n[2, 1] - n[0, 1]) / 2
    dxx, dyy = n[1, 0] - 2 * value + n[1, 2], n[0, 1] - 2 * value + n[2, 1]
    dxy = (n[0, 0] - n[0, 2] - n[2, 0] + n[2, 2]) / 4
    determinant = dxx * dyy - dxy**2
    is_corner = (determinant > 0) & ((dxx + dyy) ** 2 <= MAX_EDGE_RESPONSE * determinant)
    offsets = torch.stack([dxy * dy - dyy * dx, dxy * dx - dxx * dy], dim=-1) / determinant[..., None]
    return (value == n.amax(dim=(0, 1))) & is_corner, offsets, value


def describe(dense: Tensor, peaks: Tensor, offsets: Tensor, scores: Tensor) -> Detections:
    """The peaks that stay in their cell and inside the map, with positions in cells."""
    y, x = (peaks & (offsets.abs() < 0.5).all(dim=-1)).nonzero(as_tuple=True)
    cells = torch.stack([x, y], dim=1) + offsets[y, x]
    last = cells.new_tensor([dense.shape[3] - 1, dense.shape[2] - 1])
    inside = ((cells >= 0) & (cells <= last)).all(dim=1)
    descriptors = F.grid_sample(dense, (2 * cells[inside] / last - 1)[None, None], align_corners=True)
    return cells[inside], descriptors[0, :, 0].T, scores[y, x][inside]
