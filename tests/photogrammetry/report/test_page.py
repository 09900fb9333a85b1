import base64
import io
import json
import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from PIL import Image

import mvref
from mvref.colmap_api import pycolmap
from mvref.io.images.image_set import ImageSet
from mvref.io.ply import write_points
from mvref.photogrammetry.report import photos as per_photo
from mvref.photogrammetry.report.page import show_cloud, write_report
from mvref.report import html
from mvref.threads import ONE_THREAD
from tests.io import posed
from tests.io.samples import write_images
from tests.report.browser import opened

NAMES = (
    "<b>x</b>.jpg",
    '"></script><script>document.title=1</script>',
    "=1+1.jpg",
    "d.png",
    "e.png",
    "f.png",
)
pytestmark = pytest.mark.slow
PINK = 255, 60, 240
NEXT_FRAME = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"


def report(folder, names=posed.NAMES, **findings):
    """The true cameras as if they were refined from the rough ones."""
    check = mvref.check_model(posed.photos(names), posed.truth(names), posed.rough(names), threads=1)
    result = replace(
        posed.result_of(posed.truth(names), {names[2]: "it sees too few patches"}),
        check=replace(check, **findings),
    )
    write_report(
        folder / "r.html", "Camera refinement", ImageSet(posed.photos(names)), result, posed.rough(names)
    )
    return folder / "r.html"


def decoded(source):
    return np.array(Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))).astype(int)


def test_it_opens_with_the_verdict_and_its_table_with_the_worst_photo(tmp_path):
    page = report(tmp_path).read_text(encoding="utf-8")
    verdict, psnrs, left_out, parts = re.findall("<strong>(.*?)</strong>", page)
    before, after = map(float, re.findall(r"[\d.]+", psnrs))
    assert (verdict, left_out, parts) == ("good", "0 of 6", "1") and after > before + 3
    errors = np.array(re.findall(r"<td>good</td><td>([\d.]+) px</td><td>([\d.]+) px", page), float)
    assert len(errors) == 6 and (errors[:, 0] > 5 * errors[:, 1]).all() and (np.diff(errors[:, 1]) <= 0).all()
    assert re.search(r"<td>2\.png</td>((?!</tr>).)*too few patches", page)


def test_the_better_cameras_render_the_place_nearer_to_the_photo(tmp_path):
    page = report(tmp_path).read_text(encoding="utf-8")
    pictures = {label: decoded(source) for source, label in re.findall(r'src="([^"]+)" alt="([^"]+)"', page)}
    before, after = (np.std(pictures[label] - pictures["The photo"]) for label in ("Before", "After"))
    assert after < 0.5 * before


def test_a_run_that_found_nothing_has_a_page(tmp_path):
    bare = dict.fromkeys(posed.NAMES, np.full(posed.SIZE[::-1], 128, np.uint8))
    mvref.refine_model(bare, posed.rough(), report=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<strong>unknown</strong>" in page and "judge others by: all cameras" in page


def test_pages_allow_no_script_but_our_own():
    assert "script-src" not in html.page("", html.Html("<script>alert(1)</script>"))
    assert "script-src &#x27;sha256-" in html.page("", html.script("capture_map.js"))


def on_the_map(page, name):
    """The scene, and the points of one of the canvas's attributes as the top view shows them."""
    data = dict(re.findall(r'data-(\w+)="([^"]*)"', re.search("<canvas .*?>", page)[0]))
    scene = json.loads(unescape(data["scene"]))
    points = np.frombuffer(base64.b64decode(data[name].split(" ")[0]), "<f4").reshape(-1, 3)
    return scene, np.column_stack([points, np.ones(len(points))]) @ np.transpose(scene["transform"])


def test_the_map_is_the_same_in_any_world_and_tells_no_place(tmp_path):
    far = posed.truth()
    far.transform(pycolmap.Sim3d(7, pycolmap.Rotation3d(np.array([1.0, -2, 0.5])), [4.2e6, 1.7e5, 4.8e6]))
    maps = []
    for number, model in enumerate((posed.truth(), far)):
        mvref.check_model(posed.photos(), model, report=tmp_path / f"{number}.html", threads=1)
        page = (tmp_path / f"{number}.html").read_text(encoding="utf-8")
        (scene, cameras), (_, tiles), (_, points) = (
            on_the_map(page, n) for n in ("cameras", "coverage", "points")
        )
        assert np.abs([*np.ravel(scene["transform"]), *scene["axes"]]).max() < 1000
        down = (cameras[3::5] - cameras[2::5]).mean(axis=0)
        assert down[2] < -0.9 * np.linalg.norm(down)
        assert np.median(np.linalg.norm(points[:, None] - tiles, axis=2).min(axis=1)) < 0.05
        heights = cameras[::5, 2] - cameras[::5, 2].mean()
        maps.append(heights / np.linalg.norm(cameras[::5].std(axis=0)))
    np.testing.assert_allclose(*maps, atol=0.05)


def test_photos_with_no_camera_are_shown_with_their_cause(tmp_path):
    write_images(tmp_path / "images", posed.photos() | {"other.png": posed.photos()["0.png"][::-1]})
    result = mvref.check_model(tmp_path / "images", posed.truth(), report=tmp_path / "r.html", threads=1)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.search(
        r'Cause: it has no camera</h3><div[^>]*><figure><img src="data:[^"]+" alt="other.png"', page
    )
    assert f"<strong>{result.verdict}</strong>" in page and "<strong>1 of 7</strong>" in page
    assert all(html.escape(line) in page for line in result.summary().splitlines())


def test_a_dense_cloud_takes_the_place_of_the_points(tmp_path):
    page, dense = report(tmp_path), posed.truth()
    (_, sparse), text = on_the_map(page.read_text("utf-8"), "points"), page.read_text("utf-8")
    for point in list(dense.points3D.values()):
        dense.add_point3D(point.xyz, pycolmap.Track())
    write_points(dense, tmp_path / "points.ply")
    show_cloud(page, page, posed.truth(), tmp_path / "points.ply")
    _, points = on_the_map(page.read_text("utf-8"), "points")
    np.testing.assert_allclose(np.sort(points, axis=0)[::2], np.sort(sparse, axis=0), atol=1e-5)
    assert page.read_text("utf-8").endswith(text.partition("data-coverage")[2])


def test_the_thumbnails_of_a_thousand_photos_of_noise_take_under_14_mb():
    noise = np.random.default_rng(0).integers(0, 256, (280, 280, 3), np.uint8)
    names = [f"{number}.jpg" for number in range(1000)]
    pictures = per_photo.thumbnails(ImageSet({names[0]: noise}), names, ONE_THREAD)
    assert 1000 < len(pictures[names[0]]) < 14_000


def test_the_map_works_in_a_browser_and_names_stay_text(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    with opened(report(tmp_path, NAMES, weak_links=[NAMES[:2]])) as browser:
        canvas = browser.find_element("tag name", "canvas")
        browser.execute_script("arguments[0].scrollIntoView()", canvas)

        def picture():
            browser.execute_async_script(NEXT_FRAME)
            return decoded(browser.execute_script("return arguments[0].toDataURL()", canvas))

        def pixels_in(colour, pixels):
            return np.argwhere((np.abs(pixels[..., :3] - colour).max(axis=2) < 8) & (pixels[..., 3] > 0))

        def open_card():
            (card,) = browser.find_elements("css selector", ".card:not([hidden])")
            return card

        start, mouse = picture(), webdriver.ActionChains(browser, duration=0)
        link = pixels_in(PINK, start)
        assert len(link) > 90
        mouse.drag_and_drop_by_offset(canvas, 90, -40).perform()
        assert np.linalg.norm(pixels_in(PINK, picture()).mean(axis=0) - link.mean(axis=0)) > 20
        assert all(
            len(pixels_in(c, picture())) > 10 for c in ((255, 85, 85), (68, 221, 102), (204, 136, 255))
        )
        mouse.double_click(canvas).perform()
        canvas.send_keys(webdriver.Keys.ARROW_LEFT, webdriver.Keys.ARROW_RIGHT)
        picture()  # the pointer finds cameras where they were last drawn

        x, y, _ = on_the_map(browser.page_source, "cameras")[1][0] * 0.42 * min(start.shape[:2])
        mouse.move_to_element_with_offset(canvas, round(x), round(-y)).click().perform()
        name, neighbour = (open_card().find_element("tag name", kind).text for kind in ("h3", "button"))
        assert name != neighbour and {name, neighbour} < set(NAMES) and "Position sigma" in open_card().text
        open_card().find_element("tag name", "button").click()
        assert open_card().find_element("tag name", "h3").text == neighbour
        decode = "const [image, done] = arguments; image.decode().then(() => done(image.naturalWidth))"
        assert browser.execute_async_script(decode, open_card().find_element("tag name", "img")) == 240

        for selector, key in (
            ("points", "How"),
            ("cameras", "Error"),
            ("magnify", webdriver.Keys.ARROW_RIGHT * 8),
        ):
            earlier = picture()
            browser.find_element("css selector", f"[name={selector}]").send_keys(key)
            assert (picture() != earlier).any()

        wipe = browser.find_element("css selector", ".wipe")
        halves = wipe.screenshot_as_png
        browser.find_element("css selector", ".renderings input").send_keys(webdriver.Keys.HOME)
        assert wipe.screenshot_as_png != halves and "--at: 0%" in wipe.get_attribute("style")

        text = browser.find_element("tag name", "body").text
        assert "100 times" in text and "Photos that see the place" in text and all(n in text for n in NAMES)
        assert "Where to photograph again" in text
        assert browser.title == "Camera refinement" and len(browser.find_elements("tag name", "script")) == 2
        assert not browser.find_elements("css selector", "b, [href], [src]:not([src^='data:'])")
        widths = "return [...document.querySelectorAll('.renderings img')].map(i => i.naturalWidth)"
        assert set(browser.execute_script(widths)) == {576}
        assert not browser.get_log("browser")
