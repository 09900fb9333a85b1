import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import mvref
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.report.cameras import write_report
from mvref.report import html
from tests.io import posed
from tests.report.browser import opened

NAMES = (
    "<b>x</b>.jpg",
    '"></script><script>document.title=1</script>',
    "=1+1.jpg",
    "d.png",
    "e.png",
    "f.png",
)
NEXT_FRAME = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"


def report(folder, names=posed.NAMES):
    """The true cameras as if they were refined from the rough ones."""
    check = mvref.check_model(posed.photos(names), posed.truth(names), posed.rough(names), threads=1)
    result = replace(posed.result_of(posed.truth(names), {names[2]: "it sees too few patches"}), check=check)
    write_report(folder / "r.html", ImageSet(posed.photos(names)), posed.rough(names), result)
    return folder / "r.html"


def decoded(source):
    return np.array(Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))).astype(int)


def test_it_opens_with_the_verdict_and_its_table_with_the_worst_photo(tmp_path):
    page = report(tmp_path).read_text(encoding="utf-8")
    verdict, psnrs, to_drop = re.findall("<strong>(.*?)</strong>", page)
    before, after = map(float, re.findall(r"[\d.]+", psnrs))
    assert (verdict, to_drop) == ("good", "none") and after > before + 3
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
    assert "script-src &#x27;sha256-" in html.page("", html.script("model_view.js"))


def test_the_view_turns_in_a_browser_and_names_stay_text(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    with opened(report(tmp_path, NAMES)) as browser:
        canvas = browser.find_element("tag name", "canvas")

        def picture():
            browser.execute_async_script(NEXT_FRAME)
            return decoded(browser.execute_script("return arguments[0].toDataURL()", canvas))

        def pixels_in(colour, pixels):
            return np.argwhere((np.abs(pixels[..., :3] - colour).max(axis=2) < 8) & (pixels[..., 3] > 0))

        start, mouse = picture(), webdriver.ActionChains(browser, duration=0)
        orange = pixels_in((255, 154, 60), start)
        assert len(pixels_in((77, 163, 255), start)) > 3 * len(orange) > 90
        mouse.drag_and_drop_by_offset(canvas, 90, 20).perform()
        assert np.linalg.norm(pixels_in((255, 154, 60), picture()).mean(axis=0) - orange.mean(axis=0)) > 20
        mouse.double_click(canvas).perform()
        canvas.send_keys(webdriver.Keys.ARROW_LEFT, webdriver.Keys.ARROW_RIGHT)
        picture()  # the pointer finds cameras where they were last drawn
        y, x = (orange.mean(axis=0) - np.divide(start.shape[:2], 2)).astype(int).tolist()
        mouse.move_to_element_with_offset(canvas, x, y).perform()
        assert browser.find_element("tag name", "output").text in NAMES

        assert all(
            len(pixels_in(axis, start)) > 10 for axis in ((255, 85, 85), (68, 221, 102), (204, 136, 255))
        )

        wipe = browser.find_element("css selector", ".wipe")
        halves = wipe.screenshot_as_png
        browser.find_element("css selector", ".renderings input").send_keys(webdriver.Keys.HOME)
        assert wipe.screenshot_as_png != halves and "--at: 0%" in wipe.get_attribute("style")

        unmagnified = picture()
        browser.find_element("css selector", ".model-view input").send_keys(*[webdriver.Keys.ARROW_RIGHT] * 8)
        assert (picture() != unmagnified).any()
        text = browser.find_element("tag name", "body").text
        assert "100 times" in text and all(name in text for name in NAMES)
        assert browser.title == "Camera refinement" and len(browser.find_elements("tag name", "script")) == 2
        assert not browser.find_elements("css selector", "b, [href], [src]:not([src^='data:'])")
        assert set(browser.execute_script("return [...document.images].map(i => i.naturalWidth)")) == {576}
        assert not browser.get_log("browser")
