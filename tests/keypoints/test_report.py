import os
import re
import shutil
from dataclasses import replace

import pytest

from mvref.report import html
from tests.io.samples import sample

NAMES = ("<b>x</b>.jpg", '"><script>document.title=1</script>', "=1+1 & \udce9.jpg")


def test_the_table_gives_each_image_its_share_left_alone(tmp_path):
    scene = sample()
    scene.images["c.png"][:] = 90
    scene.refine(report=tmp_path / "r.html")
    table = (tmp_path / "r.html").read_text().partition("<h2>Matches left alone")[2]
    rows = re.findall(r"<td>(\S+?)</td><td>120</td><td><span>([\d.]+)%", table)
    assert rows[0] == ("c.png", "100.0")
    assert [float(share) for _, share in rows[1:]] == pytest.approx([50, 50], abs=5)


def test_reports_with_no_matches_or_no_movement(tmp_path):
    scene = sample()
    replace(scene, matches={}).refine(report=tmp_path / "none.html")
    assert "nothing to refine" in (tmp_path / "none.html").read_text()
    replace(scene, images={name: 0 * image for name, image in scene.images.items()}).refine(
        report=tmp_path / "flat.html"
    )
    assert "100.0%" in (tmp_path / "flat.html").read_text()


def test_text_and_attributes_are_escaped():
    assert (
        html.tag("p", "<b>", html.tag("i", "&"), title='">')
        == '<p title="&quot;&gt;">&lt;b&gt;<i>&amp;</i></p>'
    )


@pytest.mark.skipif(not (shutil.which("chromium") and shutil.which("chromedriver")), reason="needs Chromium")
@pytest.mark.slow
def test_a_browser_shows_names_as_text_and_needs_no_other_file(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    sample().renamed(NAMES).refine(report=tmp_path / "r.html")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get((tmp_path / "r.html").as_uri())
        text = browser.find_element("tag name", "body").text
        assert NAMES[0] in text and NAMES[1] in text and "=1+1 & ?.jpg" in text
        assert not browser.find_elements("css selector", "b, script, [href], [src]:not([src^='data:'])")
        widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 12 and set(widths) == {112}
        assert len(browser.find_elements("css selector", "meter[max]")) == 16
