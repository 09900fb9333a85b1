"""Scenes with true cameras, crossed with seeded faults: how often is the judge right?

    python -m tests.photogrammetry.check.suite SCENE[:SEED] ... [--refine FAULT ... | --sigmas]

A scene has images/ and truth/, and `rendered` is one that the seed makes. The seed chooses the faults'
details, and what is pasted over the photos. `--sigmas` sets the stated errors of refined cameras beside the
real ones.
"""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

import mvref
from mvref.geometry.cameras import Camera, PosedCamera
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.io.colmap.model import posed_cameras, read_model
from mvref.io.images.image_set import ImageSet
from mvref.options import Options
from mvref.photogrammetry.adjustment.model import GivenModel
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.check.judge import Judge
from mvref.photogrammetry.check.result import CheckResult
from mvref.photogrammetry.check.verdict import compare
from tests.photogrammetry.check.cases import model_of, posed
from tests.photogrammetry.sfm.scenes import camera, photo

SOUND = ("none", "another world", "0.005 degrees")
RIGHT = (*SOUND, "a third missing")  # and so never bad
HARD = ("none", "0.5 degrees", "one camera 27 degrees off", "jump of 8 degrees", "half scaled by 2")
SLIGHT = ("0.03 degrees", "0.1 degrees", "focal length 2% off", "drift of 1 degree")  # any verdict will do


def faulty(truth, seed):
    """Each fault's cameras."""
    rng, names = np.random.default_rng(seed), sorted(truth)
    one, other = names[(first := rng.integers(len(names)))], names[(first + len(names) // 3) % len(names)]
    rough, axis = disturbed(truth, 0.5, seed=seed), Rotation.random(random_state=rng).apply([1, 0, 0])

    def about_axis(degrees):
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

    def with_scale_seam(factor):
        views = {name: truth[name] for name in later}
        return truth | {
            n: posed(v.camera, v.rotation, middle + factor * (v.centre - middle)) for n, v in views.items()
        }

    def bent(degrees, growth):
        """Each step of the path is rotated and stretched a little more than the last."""
        cameras, centre = {}, truth[names[0]].centre
        for k, (previous, name) in enumerate(zip([names[0], *names], names, strict=False)):
            rotation, view = about_axis(degrees * k / len(names)), truth[name]
            centre = centre + growth ** (k / len(names)) * rotation @ (view.centre - truth[previous].centre)
            cameras[name] = posed(view.camera, view.rotation @ rotation.T, centre)
        return cameras

    middle, later = truth[names[len(names) // 2]].centre, names[len(names) // 2 :]
    return {
        "none": truth,
        "another world": {name: moved(view, about_axis(70), 100 * axis) for name, view in truth.items()},
        "a third missing": {name: truth[name] for name in names[: len(names) - len(names) // 3]},
        **{f"{size:g} degrees": disturbed(truth, size, seed=seed) for size in (0.005, 0.03, 0.1, 0.5, 3)},
        "focal length 2% off": disturbed(truth, 0, 2),
        "drift of 1 degree": {
            n: moved(truth[n], about_axis(k / len(names)), middle) for k, n in enumerate(names)
        },
        "one camera 27 degrees off": truth | {one: moved(truth[one], about_axis(27), truth[one].centre)},
        "two swapped": truth | {one: truth[other], other: truth[one]},
        **{
            f"jump of {degrees} degrees": truth
            | {n: moved(truth[n], about_axis(degrees), middle) for n in later}
            for degrees in (2, 8)
        },
        **{f"half scaled by {factor:g}": with_scale_seam(factor) for factor in (1.2, 2, 10)},
        "bend of 3 degrees": bent(3, 1),
        "scale drifting by 15%": bent(0, 1.15),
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


def with_mover(images, seed):
    """A textured thing that covers 16 to 32% of the picture passes through all photos, or half of them."""
    rng, texture = np.random.default_rng(seed), photo(0, seed=3)
    side, names = np.sqrt(rng.uniform(0.16, 0.32)), sorted(images)
    names = names[len(names) // 4 : -len(names) // 4] if seed % 2 else names
    for name, across in zip(names, np.linspace(0, 1, len(names)), strict=True):
        size = np.array(images[name].shape[1::-1])
        width, height = (side * size).astype(int)
        x, y = ((size - (width, height)) * (across, 0.5 + 0.3 * np.sin(9 * across + seed))).astype(int)
        images[name][y : y + height, x : x + width] = cv2.resize(texture, (width, height))
    return images


def with_blur(images, seed, length=19):
    """Motion blur in a random direction, in all photos or in every third."""
    rng, steps = np.random.default_rng(seed), np.linspace(-length / 2, length / 2, 200)
    for name in sorted(images)[:: 3 if seed % 2 else 1]:
        angle, kernel = rng.uniform(0, np.pi), np.zeros((2 * length + 1,) * 2)
        np.add.at(
            kernel, tuple(np.rint(length + np.outer([np.sin(angle), np.cos(angle)], steps)).astype(int)), 1
        )
        images[name] = cv2.filter2D(images[name], -1, kernel / kernel.sum())
    return images


def in_bursts(by_name, change=lambda value, gain: value):
    return {
        f"{n}-{k}": change(v, gain)
        for n, v in by_name.items()
        for k, gain in enumerate((0.5, 0.7, 1, 1.3, 1.6))
    }


def with_bursts(images, seed):
    """Five exposures from each place."""
    rng = np.random.default_rng(seed)
    return in_bursts(
        images,
        lambda image, gain: cv2.add(
            gain * image, rng.normal(0, 2, (*image.shape[:2], 1)).repeat(3, 2), dtype=cv2.CV_8U
        ),
    )


def flat_survey(image, seed):
    """Crops of one picture, and cameras that look straight down with any focal length: all fit exactly."""
    rng, image = np.random.default_rng(seed), cv2.resize(image, (960, 720))
    images, cameras, lens = {}, {}, Camera.centred("PINHOLE", (480, 360), rng.uniform(300, 900))
    for number, (x, y) in enumerate(product(range(0, 481, 160), range(0, 361, 120))):
        images[f"{number}.png"] = image[y : y + 360, x : x + 480]
        cameras[f"{number}.png"] = posed(lens, np.eye(3), np.array([x, y, 0.0]))
    return images, cameras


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


def judge_of(images):
    photos = ImageSet(images)
    return Judge(sorted(images), photos, Masks(photos), None, Options(threads=1))


def fit_of(judge, cameras):
    given = GivenModel(model_of(cameras))
    return judge.fit(given.cameras, given.names)


@np.errstate(all="ignore")
def judge_scene(images, truth, seed):
    judge, sets = judge_of(images), faulty(truth, seed)
    fits = {fault: fit_of(judge, cameras) for fault, cameras in sets.items()}
    errors = {fault: pose_errors(cameras, truth) for fault, cameras in sets.items()}
    said = {
        pair: compare(fits[pair[0]], fits[pair[1]]).verdict
        for pair in permutations(fits, 2)
        if is_worse_by_half(errors[pair[0]], errors[pair[1]]) and "principal" not in pair[1]
    }
    return Outcome(
        {fault: CheckResult.of(judge, fit).verdict for fault, fit in fits.items()},
        {fault: compare(fit, fits["none"]).verdict for fault, fit in fits.items()},
        Counter((verdict, *pair) for pair, verdict in said.items()),
    )


@np.errstate(all="ignore")
def judge_hard_photos(images, truth, seed, change):
    """The results for a few faults, on photos with a mover, with blur or in bursts."""
    is_bursts = change is with_bursts
    names = sorted(truth)[: 10 if is_bursts else None]
    judge = judge_of(change({name: images[name].copy() for name in names}, seed))
    sets = faulty({name: truth[name] for name in names}, seed)
    fits = {fault: fit_of(judge, in_bursts(sets[fault]) if is_bursts else sets[fault]) for fault in HARD}
    return {fault: CheckResult.of(judge, fit) for fault, fit in fits.items()}


def sigmas_of_scene(images, truth, seed):
    """Means over the photos of the largest part, real / stated."""
    result = mvref.refine_model(images, model_of(disturbed(truth, 0.3, 1, seed)), threads=1)
    check, found = result.check, posed_cameras(result.model)
    errors = pose_errors({name: found[name] for name in check.parts[0]}, truth)
    rotation, position = np.mean([check.photos[name][2:4] for name in check.parts[0]], axis=0)
    columns = [
        f"{1000 * errors.rotation_deg:.1f} / {1000 * rotation:.1f}",
        f"{errors.position_ppm:,.0f} / {1e6 * position:,.0f}",
        f"{errors.focal_percent:.3f} / {np.nanmean(list(check.cameras.values())):.3f}",
    ]
    return " | ".join([f"{len(check.parts[0])} of {len(truth)}", *columns, check.verdict])


def read_scene(folder, seed):
    if folder == Path("rendered"):
        angles = {f"{number:02}.png": 6 * number - 33 for number in range(12)}
        return {n: photo(a, seed=seed).copy() for n, a in angles.items()}, {
            n: camera(a) for n, a in angles.items()
        }
    truth = posed_cameras(read_model(folder / "truth"))
    photos = ImageSet.in_folder(folder / "images", truth)
    return {name: photos.read(name, color=True).copy() for name in sorted(truth)}, truth


def refine_scene(images, truth, seed, fault):
    cameras = faulty(truth, seed)[fault]
    try:
        result = mvref.refine_model(images, model_of(cameras))
    except mvref.InputError as error:
        return f"refused: {str(error)[:90]}"
    before, after = (pose_errors(each, truth) for each in (cameras, posed_cameras(result.model)))
    figures = (f"{1000 * e.rotation_deg:,.1f} / {e.position_ppm:,.0f}" for e in (before, after))
    return f"{' to '.join(figures)}, {'refined' if result.improved else 'kept'}, {result.check.verdict}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenes", nargs="+", metavar="SCENE[:SEED]")
    parser.add_argument(
        "--refine", nargs="+", default=[], metavar="FAULT", help="refine these in place of judging"
    )
    parser.add_argument("--sigmas", action="store_true")
    arguments, outcomes, hard = parser.parse_args(), [], defaultdict(Counter)
    for scene in arguments.scenes:
        folder, seed = Path(scene.partition(":")[0]), int(scene.partition(":")[2] or 0)
        images, truth = read_scene(folder, seed)
        if arguments.sigmas:
            print(f"| {folder.name}:{seed} | {sigmas_of_scene(images, truth, seed)} |", flush=True)
            continue
        for change in () if arguments.refine else (with_mover, with_blur, with_bursts):
            for fault, result in judge_hard_photos(images, truth, seed, change).items():
                dropped = " with photos left out" * (fault == "none" and bool(result.to_drop))
                hard[f"{fault}, {change.__name__.replace('_', ' ')}"][result.verdict + dropped] += 1
        if not arguments.refine:
            flat, cameras = flat_survey(images[min(images)], seed)
            hard["any focal length, over a flat scene"][
                mvref.check_model(flat, model_of(cameras), threads=1).verdict
            ] += 1
        images = overlaid(images, seed)
        for fault in arguments.refine:
            print(f"| {folder.name} | {fault} | {refine_scene(images, truth, seed, fault)} |", flush=True)
        outcomes += [] if arguments.refine else [judge_scene(images, truth, seed)]
    if outcomes:
        print("| Fault | Verdicts | Against the true cameras |\n|---|---|---|")
        for fault in outcomes[0].verdicts:
            columns = (Counter(outcome[column][fault] for outcome in outcomes) for column in (0, 1))
            cells = (", ".join(f"{count} {word}" for word, count in each.most_common()) for each in columns)
            print(f"| {fault} | {' | '.join(cells)} |")
        for fault, counts in hard.items():
            print(f"| {fault} | {', '.join(f'{count} {word}' for word, count in counts.most_common())} | |")
        orders = sum((outcome.orders for outcome in outcomes), Counter())
        print(
            "\nThe set that is worse by half is called:", dict(Counter(key[0] for key in orders.elements()))
        )
        print("Called better:", {key[1:]: count for key, count in orders.items() if key[0] == "better"})


if __name__ == "__main__":
    main()
