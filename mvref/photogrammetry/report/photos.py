"""What a page says of each photo: its card on the map, its row in the table, or why it was left out."""

import io
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from PIL import Image

from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet
from mvref.io.images.pixels import turn_upright
from mvref.photogrammetry.check.result import CheckResult
from mvref.report import html
from mvref.report.html import Html, tag
from mvref.resolution import reduce_image
from mvref.threads import Threads

Columns = Mapping[str, Mapping[str, str]]  # by title, then by photo

_THUMBNAIL_EDGES = 32, 240  # px
_THUMBNAIL_PIXELS = 20e6  # of all together, which keeps the page of 1,000 photos under 20 MB
_MOST_NEIGHBOURS = 6


def thumbnails(photos: ImageSet, names: Sequence[str], threads: Threads) -> dict[str, Html]:
    """Empty for a photo that cannot be read. `names` has a photo as often as the page shows it."""
    edge = int(np.clip(math.sqrt(_THUMBNAIL_PIXELS / max(len(names), 1)), *_THUMBNAIL_EDGES))

    def thumbnail(name: str) -> Html:
        try:
            pixels, buffer = reduce_image(photos.read(name, True, edge), edge), io.BytesIO()
        except InputError:
            return Html()
        Image.fromarray(turn_upright(pixels, photos.exif(name).orientation)).save(buffer, "JPEG", quality=70)
        return html.picture(buffer.getvalue(), name, loading="lazy")

    known = sorted(photos.sources.keys() & set(names))
    return dict.fromkeys(names, Html()) | dict(zip(known, threads.map(thumbnail, known), strict=True))


def figure_columns(check: CheckResult, labels: tuple[str, str]) -> dict[str, dict[str, str]]:
    """The judge's figures. `labels` name the other cameras, if there are any, and these."""

    def column(values: Mapping[str, float], form: str) -> dict[str, str]:
        return {name: "none" if math.isnan(value) else form.format(value) for name, value in values.items()}

    def of(figure: str) -> dict[str, float]:
        return {name: getattr(photo, figure) for name, photo in check.photos.items()}

    columns = {"Verdict": {name: photo.verdict for name, photo in check.photos.items()}}
    for other in check._fits[1:]:
        errors = dict(zip(other.evidence.names, other.photo_errors, strict=True))
        columns[f"Error, {labels[0].lower()}"] = column(errors, "{:.3f} px")
    return columns | {
        "Error" + f", {labels[1].lower()}" * (len(columns) > 1): column(of("error_px"), "{:.3f} px"),
        "Rotation sigma": column(of("rotation_sigma_deg"), "{:.2g}°"),
        "Position sigma": column(
            {name: 100 * share for name, share in of("position_sigma").items()}, "{:.2g}%"
        ),
        "Cause": {name: photo.cause for name, photo in check.photos.items()},
    }


def cards(
    names: Sequence[str], check: CheckResult, columns: Columns, pictures: Mapping[str, Html]
) -> list[Html]:
    """One for each camera of the map. A button's value is its camera's number."""
    numbers, made = {name: number for number, name in enumerate(names)}, []
    for name in names:
        figures = (
            tag("div", f"{title}: {cell}") for title, cells in columns.items() if (cell := cells.get(name))
        )
        neighbours = (
            [n for n in check.photos[name].neighbours if n in numbers] if name in check.photos else []
        )
        buttons = [tag("button", other, value=numbers[other]) for other in neighbours[:_MOST_NEIGHBOURS]]
        parts = (
            tag("h3", name),
            pictures[name],
            *figures,
            tag("div", "Neighbours: ", *(buttons or [Html("none")])),
        )
        made.append(tag("div", *parts, class_="card", hidden=""))
    return made


def left_out_sections(causes: Mapping[str, str], pictures: Mapping[str, Html]) -> list[Html]:
    sections = [tag("h2", "Photos that were left out")] if causes else []
    for cause in dict.fromkeys(causes.values()):
        names = [name for name in causes if causes[name] == cause]
        sections += [tag("h3", f"Cause: {cause}"), _gallery(names, pictures)]
    return sections


def weak_link_sections(links: Sequence[tuple[str, str]], pictures: Mapping[str, Html]) -> list[Html]:
    heading = [tag("h2", "Where to photograph again"), tag("p", "Between the two photos of each weak link.")]
    return [*heading, *(_gallery(link, pictures) for link in links)] if links else []


def _gallery(names: Sequence[str], pictures: Mapping[str, Html]) -> Html:
    figures = (tag("figure", pictures[name], tag("figcaption", name)) for name in names)
    return tag("div", *figures, class_="thumbnails")


def table_section(names: Collection[str], check: CheckResult, columns: Columns) -> list[Html]:
    errors = {name: np.nan_to_num(photo.error_px, nan=-1) for name, photo in check.photos.items()}
    ordered = sorted(names, key=lambda name: (-errors.get(name, -1), name))
    shown = {title: cells for title, cells in columns.items() if any(cells.values())}
    rows = ([name, *(cells.get(name, "") for cells in shown.values())] for name in ordered)
    note = (
        "The error is the median distance between where a photo shows its tiles and where the cameras put "
        "them; the largest come first. A position's sigma is a share of the spread of the cameras."
    )
    return [tag("h2", "Each photo"), tag("p", note), html.table(["Photo", *shown], rows)]
