"""Cameras as other programs store them, written and projected by each program's own formulas."""

import json
from dataclasses import dataclass

import numpy as np

from mvref.colmap_api import pycolmap
from tests.io import posed

WIDTH, HEIGHT = posed.SIZE


@dataclass(frozen=True)
class Lens:
    f: float = 320
    dx: float = 0  # of the principal point, from the centre
    dy: float = 0
    k: tuple = (0, 0, 0, 0)
    along_x: float = 0  # the tangential coefficient of r^2 + 2 x^2
    along_y: float = 0
    fx: float | None = None

    def pixels(self, points):
        """With the first pixel's centre at (0, 0)."""
        x, y = (points[:, :2] / points[:, 2:]).T
        square = x * x + y * y
        radial = 1 + sum(k * square ** (n + 1) for n, k in enumerate(self.k))
        u = x * radial + self.along_x * (square + 2 * x * x) + 2 * self.along_y * x * y
        v = y * radial + self.along_y * (square + 2 * y * y) + 2 * self.along_x * x * y
        return (
            np.column_stack(
                [WIDTH / 2 + self.dx + (self.fx or self.f) * u, HEIGHT / 2 + self.dy + self.f * v]
            )
            - 0.5
        )


def words(values):
    return [repr(value) for value in np.ravel(values).astype(float).tolist()]


def text(values):
    return " ".join(words(values))


def world_from_cameras(model):
    images = sorted(model.images.values(), key=lambda image: image.name)
    return {i.name: np.vstack([i.cam_from_world().inverse().matrix(), [0, 0, 0, 1]]) for i in images}


def metashape(folder, poses, lens):
    """In a chunk that is turned, moved and scaled."""
    rotation, shift, scale = pycolmap.Rotation3d(np.array([0.3, -1, 2])).matrix(), np.array([5, 60, -7]), 2.5
    cameras = ""
    for index, (name, pose) in enumerate(poses.items()):
        local = np.eye(4)
        local[:3] = rotation.T @ np.column_stack([pose[:3, :3], (pose[:3, 3] - shift) / scale])
        cameras += f"""
        <camera id="{index}" sensor_id="0" component_id="0" label="{name[:-4]}">
          <transform>{text(local)}</transform>
        </camera>"""
    terms = {"f": lens.f, "cx": lens.dx, "cy": lens.dy, "b1": (lens.fx or lens.f) - lens.f}
    terms |= {f"k{n + 1}": k for n, k in enumerate(lens.k)} | {"p1": lens.along_x, "p2": lens.along_y}
    transform = f"""<transform><rotation locked="true">{text(rotation)}</rotation>
      <translation>{text(shift)}</translation><scale>{scale}</scale></transform>"""
    (path := folder / "cameras.xml").write_text(
        f"""<?xml version="1.0" encoding="UTF-8"?>
<document version="2.0.0">
  <!-- kept -->
  <chunk label="Café &amp; yard" enabled="true">
    <sensors>
      <sensor id="0" label="unknown" type="frame">
        <resolution width="{WIDTH}" height="{HEIGHT}"/>
        <calibration type="frame" class="initial"><f>999</f></calibration>
        <calibration type="frame" class="adjusted">
          <resolution width="{WIDTH}" height="{HEIGHT}"/>
          {"".join(f"<{term}>{text(value)}</{term}>" for term, value in terms.items() if value)}
        </calibration>
      </sensor>
    </sensors>
    <components active_id="0"><component id="0">{transform}</component></components>
    <cameras>
      <group id="0" label="Morning" type="folder">{cameras}
      </group>
      <camera id="98" sensor_id="0" label="unaligned"/>
      <camera id="99" sensor_id="0" label="off" enabled="0"><transform>{text(np.eye(4))}</transform></camera>
    </cameras>
    {transform}
  </chunk>
</document>
""",
        encoding="utf-8",
    )
    return path


def realityscan(folder, poses, lens):
    model = "brown4t2" if lens.k[3] else "brown3t2" if lens != Lens() else "perspective"
    for name, pose in poses.items():
        (folder / "images" / name).with_suffix(".xmp").write_text(f"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
  <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
    <rdf:Description xmlns:xcr="http://www.capturingreality.com/ns/xcr/1.1#" xcr:InMeshing="kept"
       xcr:DistortionModel="{model}" xcr:FocalLength35mm="{text(36 * (lens.fx or lens.f) / WIDTH)}"
       xcr:AspectRatio="{text(lens.f / (lens.fx or lens.f))}" xcr:Position="{text(pose[:3, 3])}"
       xcr:PrincipalPointU="{text(lens.dx / WIDTH)}" xcr:PrincipalPointV="{text(lens.dy / WIDTH)}">
      <xcr:Rotation>{text(pose[:3, :3].T)}</xcr:Rotation>
      <xcr:DistortionCoeficients>{text([*lens.k, lens.along_x, lens.along_y])}</xcr:DistortionCoeficients>
    </rdf:Description>
  </rdf:RDF>
</x:xmpmeta>
""")
    return folder / "images" / "0.xmp"


def meshroom(folder, poses, lens, version=(1, 2, 6)):
    fx, offset = lens.fx or lens.f, np.array([lens.dx, lens.dy])
    terms = [*lens.k[:3], lens.along_y, lens.along_x] if lens != Lens() else []
    intrinsic = {"intrinsicId": "7", "width": str(WIDTH), "height": str(HEIGHT), "sensorWidth": "8"}
    intrinsic |= {"type": "brown" if terms else "pinhole", "distortionParams": words(terms) or ""}
    intrinsic["principalPoint"] = words(offset if version >= (1, 2, 1) else offset + np.divide(posed.SIZE, 2))
    if version < (1, 2, 2):
        intrinsic["pxFocalLength"] = text(fx) if version < (1, 2, 0) else words([fx, lens.f])
    else:
        intrinsic["focalLength"] = text((fx if version < (1, 2, 11) else lens.f) * 8 / WIDTH)
        intrinsic["pixelRatio"] = text(fx / lens.f if version < (1, 2, 5) else lens.f / fx)
    if version >= (1, 2, 8):
        intrinsic |= {"type": "pinhole", "distortionType": "brown" if terms else "none"}
    document = {
        "version": list(map(str, version)),
        "views": [
            {"viewId": str(n), "poseId": str(n), "intrinsicId": "7", "path": f"D:\\kept\\shoot\\{name}"}
            for n, name in enumerate([*poses, "unaligned.png"])
        ],
        "intrinsics": [intrinsic],
        "poses": [
            {
                "poseId": str(n),
                "pose": {"transform": {"rotation": words(m[:3, :3]), "center": words(m[:3, 3])}},
            }
            for n, m in enumerate(poses.values())
        ],
    }
    (path := folder / "cameras.sfm").write_text(json.dumps(document, indent=4))
    return path


def llff(folder, poses, lens):
    rows = [
        [*np.column_stack([m[:3, 1], m[:3, 0], -m[:3, 2], m[:3, 3], [HEIGHT, WIDTH, lens.f]]).ravel(), 1, 9]
        for m in poses.values()
    ]
    np.save(path := folder / "poses_bounds.npy", rows)
    return path


def scanner_app(folder, poses, lens):
    for index, (name, pose) in enumerate([*poses.items(), ("no_photo.png", np.eye(4))]):
        cx, cy = (WIDTH - 1) / 2 + lens.dx, (HEIGHT - 1) / 2 + lens.dy
        frame = {
            "cameraPoseARFrame": (pose @ np.diag([1, -1, -1, 1])).ravel().tolist(),
            "intrinsics": [lens.f, 0, cx, 0, lens.f, cy, 0, 0, 1],
            "projectionMatrix": np.diag([2 * lens.f / WIDTH, 2 * lens.f / HEIGHT, -1, 0]).ravel().tolist(),
            "time": 4000 + index / 10,
        }
        (folder / name).with_suffix(".json").write_text(json.dumps(frame))
    return folder / "0.json"
