"""The one place that imports pycolmap. Everything else takes it from here, with what differs since 3.13."""

from typing import TYPE_CHECKING, cast

from mvref.colmap_api.loading import import_pycolmap
from mvref.errors import InputError

if TYPE_CHECKING:
    import pycolmap as pycolmap
else:
    pycolmap = import_pycolmap()

# hloc needs pycolmap 3.13, so that is supported too.
COLMAP_4 = int(pycolmap.__version__.partition(".")[0]) >= 4


def require_colmap_4(what: str) -> None:
    if not COLMAP_4:
        raise InputError(f"{what} needs pycolmap 4.0 or later, not {pycolmap.__version__}; upgrade it")


def ceres_options(options: pycolmap.BundleAdjustmentOptions) -> "pycolmap.CeresBundleAdjustmentOptions":
    """The part that holds `loss_function_type`, `loss_function_scale` and `solver_options`."""
    return options.ceres if COLMAP_4 else cast("pycolmap.CeresBundleAdjustmentOptions", options)
