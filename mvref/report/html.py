"""Self-contained HTML pages. Every plain string is escaped; only `Html` is taken as markup."""

import base64
import hashlib
import html
import io
import os
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files

import numpy as np
from PIL import Image

from mvref.io.outputs.atomic import atomic_output

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem }
img, svg { max-width: 100% }
figure { margin: 1rem 0 } figcaption { color: #566070; font-size: .9rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #dde2e8; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
"""


class Html(str):
    """Markup that is safe as it stands."""


def escape(content: object) -> Html:
    if isinstance(content, Html):
        return content
    # File names that are not valid UTF-8 reach Python with lone surrogates, which cannot be written.
    return Html(html.escape(str(content).encode(errors="replace").decode()))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. Write `class_` for class, and `_` for a hyphen in an attribute's name."""
    spelt = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    closing = "" if name in ("img", "br", "input", "meta") else f"</{name}>"
    return Html(f"<{name}{spelt}>{''.join(map(escape, children))}{closing}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def picture(image: np.ndarray | bytes, alt: str, **attributes: object) -> Html:
    """An embedded picture, from uint8 pixels or from the bytes of a PNG or JPEG file."""
    if isinstance(image, np.ndarray):
        buffer = io.BytesIO()
        Image.fromarray(image).save(buffer, "PNG", compress_level=1)
        image = buffer.getvalue()
    kind = "jpeg" if image.startswith(b"\xff\xd8") else "png"
    source = f"data:image/{kind};base64,{base64.b64encode(image).decode()}"
    return tag("img", src=source, alt=alt, **attributes)


@cache
def script(name: str) -> Html:
    """One of this package's scripts. It takes its data from attributes, so a user's text is never code."""
    return tag("script", Html(files(__package__).joinpath(name).read_text(encoding="utf-8")))


def _policy(body: Html) -> str:
    """Allow those of our own scripts that the page holds, by their hashes."""
    ours = (script(file.name) for file in files(__package__).iterdir() if file.name.endswith(".js"))
    sources = (held.removeprefix("<script>").removesuffix("</script>") for held in ours if held in body)
    hashes = [base64.b64encode(hashlib.sha256(source.encode()).digest()).decode() for source in sources]
    allowed = " ".join(f"'sha256-{digest}'" for digest in hashes)
    return f"{_POLICY}; script-src {allowed}" if hashes else _POLICY


def page(title: str, *body: object, style: str = "") -> Html:
    """A whole document, headed by `title`. It loads nothing, and runs no script but those of `script`."""
    content = tag("body", tag("h1", title), *body)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_policy(content)),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(_STYLE + style)),
    )
    return Html("<!doctype html>\n" + tag("html", head, content, lang="en"))


def write_page(path: str | os.PathLike[str], document: Html) -> None:
    with atomic_output(path) as draft:
        draft.write_text(document, encoding="utf-8")
