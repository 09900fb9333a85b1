"""Building a model with pycolmap alone, apart from the code under test."""

from mvref.colmap_api import pycolmap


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
