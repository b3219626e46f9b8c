"""Builds HTML in which all text is escaped unless it is marked as `Markup`."""

import html
import re

# Control characters have no place in HTML, and undecodable file names none in UTF-8.
_UNWRITABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


class Markup(str):
    """A string of HTML that goes into the page without escaping. Never wrap a user's text in it."""


def join(*children: str) -> Markup:
    """Join pieces into one piece of HTML, escaping each that is not `Markup`."""
    return Markup("".join(c if isinstance(c, Markup) else _escaped(c) for c in children))


def tag(name: str, /, *children: str, **attributes: object) -> Markup:
    """Return an HTML element, with its attributes' values and its plain text escaped.

    In the names of attributes, `class_` gives `class` and `data_axis` gives `data-axis`.
    """
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
        for key, value in attributes.items()
    )
    closing = "" if name in ("img", "input") else f"</{name}>"
    return Markup(f"<{name}{pairs}>{join(*children)}{closing}")


def section(title: str, *children: str) -> Markup:
    """Return a section of the page, with `title` as its heading."""
    return tag("section", tag("h2", title), *children)


def _escaped(text: str) -> str:
    return html.escape(_UNWRITABLE.sub("\ufffd", text))
