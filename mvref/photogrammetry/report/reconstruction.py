"""A self-contained page on a reconstruction: what was placed, what was not, and why."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from PIL import Image

from mvref.io.images.image_set import ImageSet
from mvref.io.images.pixels import turn_upright
from mvref.photogrammetry.report import cameras
from mvref.report import html
from mvref.report.html import Html, tag
from mvref.resolution import reduce_image

_THUMBNAIL = 240  # px
_MOST_THUMBNAILS = 48  # for each cause; the other photos are only named
_STYLE = """
.thumbnails { display: flex; flex-wrap: wrap; gap: 0 1rem }
.thumbnails figure { width: 240px; margin: .5rem 0; overflow-wrap: anywhere }
"""


def write_report(
    path: Path,
    photos: ImageSet,
    opening: Sequence[Html],
    unplaced: Mapping[str, str],
    pages: Sequence[Path] = (),
) -> None:
    """`opening` is the camera report's sections, or why there is no model. `pages` follow as chapters."""
    body, style = list(opening), _STYLE + cameras.STYLE
    for cause in dict.fromkeys(unplaced.values()):
        names = [name for name, own in unplaced.items() if own == cause]
        body += [tag("h2", f"Not placed: {cause}"), *_thumbnails(photos, names)]
    for page in pages:
        text = page.read_text(encoding="utf-8") if page.is_file() else ""
        if parts := re.search(r"<style>(.*?)</style>.*?<body>(.*)</body>", text, re.DOTALL):
            style += parts[1]
            body.append(Html(parts[2]))
    html.write_page(path, html.page("Reconstruction", *body, style=style))


def _thumbnails(photos: ImageSet, names: Sequence[str]) -> list[Html]:
    figures = []
    for name in names[:_MOST_THUMBNAILS]:
        pixels, buffer = reduce_image(photos.read(name, True, _THUMBNAIL), _THUMBNAIL), io.BytesIO()
        Image.fromarray(turn_upright(pixels, photos.exif(name).orientation)).save(buffer, "JPEG", quality=80)
        figures.append(tag("figure", html.picture(buffer.getvalue(), name), tag("figcaption", name)))
    rest = names[_MOST_THUMBNAILS:]
    return [
        tag("div", *figures, class_="thumbnails"),
        *([tag("p", f"Also {', '.join(rest)}.")] if rest else []),
    ]
