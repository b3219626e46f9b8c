"""HTML in which text is escaped unless it was built as markup."""

import html
import re

# Control characters have no place in HTML, and undecodable file names none in UTF-8.
_UNWRITABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


class Markup(str):
    """HTML that is safe as it stands."""


def join(*children: str) -> Markup:
    return Markup("".join(c if isinstance(c, Markup) else _escaped(c) for c in children))


def tag(name: str, *children: str, **attributes: object) -> Markup:
    """An element. In attributes' names, `class_` gives `class` and `data_axis` `data-axis`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
        for key, value in attributes.items()
    )
    closing = "" if name in ("img", "input") else f"</{name}>"
    return Markup(f"<{name}{pairs}>{join(*children)}{closing}")


def section(title: str, *children: str) -> Markup:
    return tag("section", tag("h2", title), *children)


def _escaped(text: str) -> str:
    return html.escape(_UNWRITABLE.sub("\ufffd", text))
