"""XML that is read without expanding entities, and written back with its comments and layout."""

from pathlib import Path
from typing import Any, cast
from xml.dom.minidom import Document, Element, Text
from xml.parsers.expat import ExpatError

from defusedxml import DTDForbidden
from defusedxml.minidom import parseString

from mvref.errors import InputError
from mvref.io.limits import check_limit
from mvref.io.text import read_text

_MAX_BYTES, _MAX_MARKUP = 64_000_000, 1_500_000  # Metashape's file for 50,000 photos is within both
_DEEPEST = 100  # levels of elements; minidom walks them by recursion
_NO_DOCTYPE = "no file of cameras needs a DOCTYPE. Entities are never expanded"


def read_xml(path: Path) -> Document:
    check_limit(path.stat().st_size, _MAX_BYTES, "bytes of XML", path)
    text = read_text(path).strip()
    check_limit(text.count("<") + text.count("="), _MAX_MARKUP, "tags and attributes", path)
    try:
        document: Document = parseString(text, forbid_dtd=True)
    except (ExpatError, DTDForbidden) as error:
        cause = f"cut short, or not XML: {error}" if isinstance(error, ExpatError) else _NO_DOCTYPE
        raise InputError(f"{path}: {cause}") from error
    nodes = list(document.childNodes)
    for _ in range(_DEEPEST):
        nodes = [inner for node in nodes for inner in node.childNodes]  # type: ignore[misc]
    if nodes:
        raise InputError(f"{path}: its elements are nested more than {_DEEPEST} deep")
    return document


def xml_bytes(document: Document, declared: bool = True) -> bytes:
    lines = ['<?xml version="1.0" encoding="UTF-8"?>'] if declared else []
    return "\n".join([*lines, *(node.toxml() for node in document.childNodes), ""]).encode()


def children(parent: Element | None, *path: str) -> list[Element]:
    """The elements that are reached from `parent` by these tags."""
    found = [] if parent is None else [parent]
    for tag in path:
        found = [c for node in found for c in node.childNodes if isinstance(c, Element) and c.tagName == tag]
    return found


def child(parent: Element | None, *path: str) -> Element | None:
    return next(iter(children(parent, *path)), None)


def text_of(parent: Element | None, *path: str) -> str | None:
    element = child(parent, *path)
    return element and "".join(node.data for node in element.childNodes if isinstance(node, Text))


def set_text(element: Element, text: str) -> None:
    assert element.ownerDocument is not None
    for node in [node for node in element.childNodes if isinstance(node, Text)]:
        element.removeChild(node)
    element.appendChild(element.ownerDocument.createTextNode(text))


def add_after(sibling: Element, tag: str) -> Element:
    """Add an element, indented as `sibling` is."""
    document, parent, following = cast(Any, (sibling.ownerDocument, sibling.parentNode, sibling.nextSibling))
    if isinstance(indent := sibling.previousSibling, Text):
        parent.insertBefore(document.createTextNode(indent.data), following)
    return parent.insertBefore(document.createElement(tag), following)
