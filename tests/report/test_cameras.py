import base64
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from mvref.cameras.result import PhotoChange
from mvref.io.images.image_set import ImageSet
from mvref.report import html
from mvref.report.cameras import write_report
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


def report(folder, names=posed.NAMES, **changes):
    result = replace(posed.result_of(posed.truth(names), {names[2]: "it sees too few patches"}), **changes)
    write_report(folder / "r.html", ImageSet(posed.photos(names)), posed.rough(names), result)
    return folder / "r.html"


def decoded(source):
    return np.array(Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))).astype(int)


def test_the_table_starts_with_the_worst_photo_and_says_why_one_was_kept(tmp_path):
    table = report(tmp_path).read_text(encoding="utf-8").partition("Error for each photo")[2]
    assert re.findall(r"<td>(\d\.png)</td><td>1.500 px</td><td>([\d.]+) px", table)[0] == ("5.png", "0.200")
    assert re.search(r"<td>2\.png</td>((?!</tr>).)*too few patches", table)


def test_crosses_stand_where_the_cameras_put_the_patch(tmp_path):
    sources = re.findall(r'src="([^"]+)" alt="0\.png, (\w+)"', report(tmp_path).read_text(encoding="utf-8"))
    centres = {}
    for source, when in sources[:2]:
        red, green, _ = decoded(source).transpose(2, 0, 1)
        centres[when] = np.argwhere(green - red > 180).mean(axis=0)[::-1]
    zoom = 112 / 20
    np.testing.assert_allclose(centres["before"], 55.5 + zoom * np.array([3, -2]), atol=0.6)
    np.testing.assert_allclose(centres["after"], 55.5 + zoom * 0.1, atol=0.6)


def test_a_run_that_found_nothing_has_a_page(tmp_path):
    nothing = dict.fromkeys(posed.NAMES, PhotoChange(np.nan, np.nan, 0, 0, 0))
    kept = dict.fromkeys(posed.NAMES, "the photos have no texture")
    page = report(tmp_path, model=posed.rough(), improved=False, kept=kept, _photos=nothing, _samples=())
    assert "no texture: all cameras" in page.read_text(encoding="utf-8")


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
        y, x = (orange.mean(axis=0) - np.divide(start.shape[:2], 2)).astype(int).tolist()
        mouse.move_to_element_with_offset(canvas, x, y).perform()
        assert browser.find_element("tag name", "output").text in NAMES

        unmagnified = picture()
        browser.find_element("tag name", "input").send_keys(*[webdriver.Keys.ARROW_RIGHT] * 8)
        assert (picture() != unmagnified).any()
        text = browser.find_element("tag name", "body").text
        assert "100 times" in text and all(name in text for name in NAMES)
        assert browser.title == "Camera refinement" and len(browser.find_elements("tag name", "script")) == 1
        assert not browser.find_elements("css selector", "b, [href], [src]:not([src^='data:'])")
        assert set(browser.execute_script("return [...document.images].map(i => i.naturalWidth)")) == {112}
        assert not browser.get_log("browser")
