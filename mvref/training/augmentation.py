"""The settings of the random changes made to a pair of patches, and the ranges of settings."""

from dataclasses import dataclass, fields
from math import inf
from typing import Annotated, Any, get_args, get_origin

from mvref.errors import InputError

# A setting's annotation gives its least value, and its greatest if it has one.
Whole = Annotated[int, 0]
Count = Annotated[int, 1]
Share = Annotated[float, 0, 1]
Ratio = Annotated[float, 1, 16]
Extent = Annotated[float, 0, 180]


@dataclass(kw_only=True)  # not frozen, since ddp_spawn rebuilds the dataclasses of a data module
class Augmentation:
    """The most that is drawn of each change; mild ones are commoner. The defaults change geometry alone."""

    offset: Extent = 12.0  # px from the target's centre to the true position
    offset_power: Extent = 0.5  # that distance is `offset` * uniform ** power: 0.5 fills the disc evenly
    rotation: Extent = 30.0  # degrees
    scale: Ratio = 1.5  # ratio, either way
    tilt: Ratio = 1.5  # ratio between the stretch along two axes
    perspective: Extent = 0.004  # change of scale for each pixel
    real_warp: Extent = 0.5  # share of those four ranges given to real pairs, which differ already
    # A number cuts the patches as `mvref.cut_patches` does, through a shape that is off by up to this share
    # of the four ranges. None leaves a real target as it was taken but for its roll, as in the paper.
    shape_error: Annotated[float | None, 0, 180] = None
    spin: Share = 0.0  # share of pairs in which both patches are rotated by any angle, and maybe mirrored
    shrink: Ratio = 1.0  # ratio by which both patches of a synthetic pair are reduced
    enlarged: Share = 0.0  # share of pairs enlarged twice, as in patchflow's fine pass

    relight: Extent = 0.0  # strength of the changes of exposure, colour, gamma and shading; 1 is strong
    shadows: Share = 0.0  # share of patches crossed by cast shadows
    night: Share = 0.0  # share of pairs with one patch taken by night
    grey: Share = 0.0  # share of pairs without colour
    blur: Extent = 0.0  # standard deviation in px
    noise: Extent = 0.0  # standard deviation, where white is 1
    jpeg: Share = 0.0  # share of patches compressed
    jpeg_quality: Annotated[int, 0, 100] = 40  # the lowest

    def __post_init__(self) -> None:
        check_ranges(self, "data.augmentation")


def check_ranges(settings: Any, group: str) -> None:
    for field in (field for field in fields(settings) if get_origin(field.type) is Annotated):
        (kind, low, *high), value = get_args(field.type), getattr(settings, field.name)
        if value is not None or field.default is not None:
            check_range(f"{group}.{field.name}", value, low, min([*high, inf]), kind in (int, int | None))


def check_range(name: str, value: object, low: float, high: float = inf, whole: bool = False) -> None:
    if not isinstance(value, int if whole else int | float) or not low <= value <= high:
        limits = f"from {low} to {high}" if high < inf else f"of at least {low}"
        raise InputError(f"{name} must be a {'whole ' * whole}number {limits}, not {value!r}")


# No setting changes what is validated on, so that the scores of any two runs can be compared.
VALIDATION = Augmentation(offset=8.0, offset_power=1.0, shape_error=0.5, enlarged=0.5)
