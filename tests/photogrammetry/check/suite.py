"""Scenes with true cameras, crossed with seeded faults: how often is the judge right?

    python -m tests.photogrammetry.check.suite SCENE[:SEED] ... [--refine FAULT ...]

A scene has images/ and truth/. Its seed chooses the faults' details, and what is pasted over its photos.
"""

import argparse
from collections import Counter
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

import mvref
from mvref.geometry.cameras import PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, read_model
from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.verdict import assess, compare
from tests.photogrammetry.check.cases import model_of, posed
from tests.photogrammetry.sfm.scenes import photo

SOUND = ("none", "another world", "0.005 degrees", "a third missing")
SLIGHT = ("0.03 degrees", "0.1 degrees", "focal length 2% off", "drift of 1 degree")  # any verdict will do


def faulty(truth, seed):
    """Each fault's cameras."""
    rng, names = np.random.default_rng(seed), sorted(truth)
    one, other = names[(first := rng.integers(len(names)))], names[(first + len(names) // 3) % len(names)]
    rough, axis = disturbed(truth, 0.5, seed=seed), Rotation.random(random_state=rng).apply([1, 0, 0])

    def turn(degrees):
        return Rotation.from_rotvec(degrees * axis, True).as_matrix()

    def moved(view, rotation, about):
        return posed(view.camera, view.rotation @ rotation.T, rotation @ (view.centre - about) + about)

    def with_params(indices, change):
        def changed(lens):
            params, rows = np.array(lens.params), getattr(lens.to_colmap(), indices)()
            params[rows] = change(params[rows])
            return lens.with_params(params)

        return {name: replace(view, camera=changed(view.camera)) for name, view in rough.items()}

    def with_axes(*signs):
        return {n: posed(v.camera, np.diag(signs) @ v.rotation, v.centre) for n, v in rough.items()}

    middle, later = truth[names[len(names) // 2]].centre, names[len(names) // 2 :]
    return {
        "none": truth,
        "another world": {name: moved(view, turn(70), 100 * axis) for name, view in truth.items()},
        "a third missing": {name: truth[name] for name in names[: len(names) - len(names) // 3]},
        **{f"{own:g} degrees": disturbed(truth, own, seed=seed) for own in (0.005, 0.03, 0.1, 0.5, 3)},
        "focal length 2% off": disturbed(truth, 0, 2),
        "drift of 1 degree": {n: moved(truth[n], turn(k / len(names)), middle) for k, n in enumerate(names)},
        "one camera 27 degrees off": truth | {one: moved(truth[one], turn(27), truth[one].centre)},
        "two swapped": truth | {one: truth[other], other: truth[one]},
        "jump of 8 degrees": truth | {name: moved(truth[name], turn(8), middle) for name in later},
        "focal length 25% off": disturbed(truth, 0.5, 25, seed),
        "focal length in millimetres": with_params("focal_length_idxs", lambda _: 4.2),
        "principal point of 0.5": with_params("principal_point_idxs", lambda _: 0.5),
        "OpenGL's axes": with_axes(1, -1, -1),
        "PyTorch3D's axes": with_axes(-1, -1, 1),
        "inverted": {n: posed(v.camera, v.rotation.T, v.cam_from_world[:, 3]) for n, v in rough.items()},
        "collapsed": {
            n: PosedCamera(v.camera, np.c_[v.rotation, -v.rotation @ middle]) for n, v in truth.items()
        },
    }


def overlaid(images, seed):
    """With nothing, a bonnet or a date stamp over them."""
    for number, image in enumerate(images.values()):
        height, width = image.shape[:2]
        if seed % 3 == 1:
            image[-height // 4 :] = cv2.resize(photo(0, seed=2)[80:140], (width, -(-height // 4)))
        elif seed % 3 == 2:
            place, scale = (width // 2, height * 9 // 10), width / 600
            cv2.putText(image, f"2024/05/17 9:{number:02}", place, 0, scale, (255, 160, 0), round(2 * scale))
    return images


class Outcome(NamedTuple):
    verdicts: dict  # for each fault
    against_truth: dict
    orders: Counter  # what is said of the set that is worse by half, among all pairs of faults


def is_worse_by_half(errors, others):
    """In both rotation and position, with no better lens."""
    return (
        errors.rotation_deg > 1.5 * others.rotation_deg + 1e-4
        and errors.position_ppm > 1.5 * others.position_ppm + 1
        and errors.focal_percent >= others.focal_percent
        and len(errors.names) == len(others.names)
    )


def judge_scene(images, truth, seed):
    photos, fits, errors = ImageSet(images), {}, {}
    judge = Judge(sorted(truth), photos, Masks(photos), None, Options(threads=1))
    with np.errstate(all="ignore"):
        for fault, cameras in faulty(truth, seed).items():
            given = GivenModel(model_of(cameras))
            fits[fault], errors[fault] = judge.fit(given.cameras, given.names), pose_errors(cameras, truth)
        said = {
            pair: compare(fits[pair[0]], fits[pair[1]]).verdict
            for pair in permutations(fits, 2)
            if is_worse_by_half(errors[pair[0]], errors[pair[1]]) and "principal" not in pair[1]
        }
        return Outcome(
            {fault: assess(judge, fit).verdict for fault, fit in fits.items()},
            {fault: compare(fit, fits["none"]).verdict for fault, fit in fits.items()},
            Counter((verdict, *pair) for pair, verdict in said.items()),
        )


def refine_scene(images, truth, seed, fault):
    cameras = faulty(truth, seed)[fault]
    try:
        result = mvref.refine_model(images, model_of(cameras))
    except mvref.InputError as error:
        return f"refused: {str(error)[:90]}"
    before, after = (pose_errors(own, truth) for own in (cameras, posed_cameras(result.model)))
    figures = (f"{1000 * own.rotation_deg:,.1f} / {own.position_ppm:,.0f}" for own in (before, after))
    return f"{' to '.join(figures)}, {'refined' if result.improved else 'kept'}, {result.check.verdict}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenes", nargs="+", metavar="SCENE[:SEED]")
    parser.add_argument(
        "--refine", nargs="+", default=[], metavar="FAULT", help="refine these in place of judging"
    )
    arguments, outcomes = parser.parse_args(), []
    for scene in arguments.scenes:
        folder, seed = Path(scene.partition(":")[0]), int(scene.partition(":")[2] or 0)
        truth = posed_cameras(read_model(folder / "truth"))
        photos = ImageSet.in_folder(folder / "images", truth)
        images = overlaid({name: photos.read(name, color=True).copy() for name in sorted(truth)}, seed)
        for fault in arguments.refine:
            print(f"| {folder.name} | {fault} | {refine_scene(images, truth, seed, fault)} |", flush=True)
        outcomes += [] if arguments.refine else [judge_scene(images, truth, seed)]
    if outcomes:
        print("| Fault | Verdicts | Against the true cameras |\n|---|---|---|")
        for fault in outcomes[0].verdicts:
            columns = (Counter(outcome[column][fault] for outcome in outcomes) for column in (0, 1))
            cells = (", ".join(f"{count} {own}" for own, count in each.most_common()) for each in columns)
            print(f"| {fault} | {' | '.join(cells)} |")
        orders = sum((outcome.orders for outcome in outcomes), Counter())
        print(
            "\nThe set that is worse by half is called:", dict(Counter(key[0] for key in orders.elements()))
        )
        print("Called better:", {key[1:]: count for key, count in orders.items() if key[0] == "better"})


if __name__ == "__main__":
    main()
