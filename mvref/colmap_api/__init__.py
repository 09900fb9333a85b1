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


def add_camera(model: pycolmap.Reconstruction, camera: pycolmap.Camera) -> None:
    """Add a camera in a rig by itself, which takes the camera's id."""
    rig = pycolmap.Rig(rig_id=camera.camera_id)
    rig.add_ref_sensor(camera.sensor_id)
    model.add_camera(camera)
    model.add_rig(rig)


def add_image(
    model: pycolmap.Reconstruction, image: pycolmap.Image, cam_from_world: pycolmap.Rigid3d
) -> None:
    """Register an image in a frame by itself, with the image's id. Its camera is from `add_camera`."""
    frame = pycolmap.Frame(frame_id=image.image_id, rig_id=image.camera_id)
    frame.add_data_id(image.data_id)
    frame.rig_from_world = cam_from_world
    image.frame_id = frame.frame_id
    model.add_frame(frame)
    model.add_image(image)
    model.register_frame(frame.frame_id)


def ceres_options(options: pycolmap.BundleAdjustmentOptions) -> "pycolmap.CeresBundleAdjustmentOptions":
    """The part that holds `loss_function_type`, `loss_function_scale` and `solver_options`."""
    return options.ceres if COLMAP_4 else cast("pycolmap.CeresBundleAdjustmentOptions", options)
