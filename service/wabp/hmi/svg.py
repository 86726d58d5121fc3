"""SVG elements, with every name escaped. Points are complex: x + 1j * y, y downwards."""

from collections.abc import Iterable

from markupsafe import Markup, escape

from wabp.hmi.wording import shown


def tag(name: str, style: str = "", *children: str, **attributes: str | float) -> Markup:
    """`style` is its classes. A child that is not Markup is text."""
    pairs = ({"class": style} if style else {}) | attributes
    head = "".join(f' {key.replace("_", "-")}="{_value(value)}"' for key, value in pairs.items())
    return Markup(f"<{name}{head}>{''.join(escape(shown(child)) for child in children)}</{name}>")


def _value(value: str | float) -> str:
    return escape(shown(value)) if isinstance(value, str) else f"{round(value, 1):g}"


def title(text: str) -> Markup:
    return tag("title", "", text)


def text(style: str, at: complex, words: str) -> Markup:
    return tag("text", style, words, x=at.real, y=at.imag)


def circle(style: str, at: complex, radius: float, *children: str) -> Markup:
    return tag("circle", style, *children, cx=at.real, cy=at.imag, r=radius)


def rectangle(style: str, corner: complex, size: complex) -> Markup:
    return tag("rect", style, x=corner.real, y=corner.imag, width=size.real, height=size.imag)


def polyline(points: Iterable[complex]) -> str:
    """The data of a path. Several may be joined."""
    return "M" + " ".join(f"{round(point.real, 1):g},{round(point.imag, 1):g}" for point in points)


def moved(to: complex) -> str:
    return f"translate({to.real:.1f} {to.imag:.1f})"
