"""A self-contained page on a reconstruction: what was placed, what was not, and why."""

import io
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from PIL import Image

from mvref.colmap_api import pycolmap
from mvref.io.images.image_set import ImageSet
from mvref.io.images.pixels import turn_upright
from mvref.report import html
from mvref.report.html import Html, tag
from mvref.report.model_view import model_view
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
    summary: Sequence[str],
    unplaced: Mapping[str, str],
    model: pycolmap.Reconstruction | None = None,
    doubtful: Collection[str] = (),
    pages: Sequence[Path] = (),
) -> None:
    """`pages` are the reports of single stages, which follow as chapters."""
    body, style = [tag("p", line) for line in summary], _STYLE
    if model is not None:
        legend = [tag("p", "Doubtful cameras are orange.")] if doubtful else []
        body += [tag("h2", "The model"), *legend, model_view(model, marked=doubtful)]
    for cause in dict.fromkeys(unplaced.values()):
        names = [name for name, own in unplaced.items() if own == cause]
        body += [tag("h2", f"Not placed: {cause}"), *_thumbnails(photos, names)]
    if doubtful:
        body += [tag("h2", "Doubtful photos"), *_thumbnails(photos, sorted(doubtful))]
    for page in pages:
        text = page.read_text(encoding="utf-8") if page.is_file() else ""
        if parts := re.search(r"<style>(.*?)</style>.*?<body>(.*)</body>", text, re.DOTALL):
            style += parts[1]
            body.append(Html(parts[2]))
    html.write_page(path, html.page("Reconstruction", *body, style=style))


def _thumbnails(photos: ImageSet, names: Sequence[str]) -> list[Html]:
    figures = []
    for name in names[:_MOST_THUMBNAILS]:
        pixels, buffer = reduce_image(photos.read(name, color=True), _THUMBNAIL), io.BytesIO()
        Image.fromarray(turn_upright(pixels, photos.exif(name).orientation)).save(buffer, "JPEG", quality=80)
        figures.append(tag("figure", html.picture(buffer.getvalue(), name), tag("figcaption", name)))
    rest = names[_MOST_THUMBNAILS:]
    return [
        tag("div", *figures, class_="thumbnails"),
        *([tag("p", f"Also {', '.join(rest)}.")] if rest else []),
    ]
