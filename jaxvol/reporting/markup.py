"""Pieces of HTML. Text is escaped unless it is `Markup`, which only these functions make."""

import base64
import html
import io
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import FixedLocator

from jaxvol.io.market import label


class Markup(str):
    """HTML that is safe as it stands."""


def join(parts: Iterable[Any]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else _escaped(part) for part in parts))


def _escaped(value: Any) -> str:
    text = str(value)
    if not text.isprintable():
        text = "".join(char if char.isprintable() else " " for char in text)
    return html.escape(text)


def tag(name: str, /, *content: Any, **attributes: Any) -> Markup:
    opening = name + "".join(f' {key.rstrip("_")}="{_escaped(value)}"' for key, value in attributes.items())
    return Markup(
        f"<{opening}>" if name in ("img", "source", "meta", "link") else f"<{opening}>{join(content)}</{name}>"
    )


def bullets(items: Iterable[Any]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def number(value: Any, digits: int = 3) -> str:
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else label(value)
    if not math.isfinite(value):
        return "\u2013" if math.isnan(value) else "infinite"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:#.{digits}g}"
    return text.replace("-", "\u2212")


def pvalue(value: float) -> Any:
    text = number(value) if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
    return tag("span", text, class_="rejects") if value < 0.05 else text


def table(frame: pd.DataFrame, columns: Mapping[Any, Any], corner: str = "") -> Markup:
    """`columns` gives each column's heading, or its heading and how to show a value."""
    shown = {key: column if isinstance(column, tuple) else (column, number) for key, column in columns.items()}
    head = tag("tr", tag("th", corner), *(tag("th", heading, scope="col") for heading, _ in shown.values()))
    rows = [
        tag("tr", tag("th", name, scope="row"), *(tag("td", show(row[key])) for key, (_, show) in shown.items()))
        for name, row in zip(frame.index, frame.to_dict("records"), strict=True)
    ]
    return tag("div", tag("table", tag("thead", head), tag("tbody", *rows)), class_="scrolls", tabindex=0)


def figure(draw: Callable[[Any], Any], caption: str) -> Markup:
    """Drawn twice, since a wide plot's text is too small to read on a phone."""
    wide, narrow = (_image(draw, size) for size in ((8.6, 3.3), (3.9, 3.3)))
    picture = tag(
        "picture", tag("source", media="(max-width: 600px)", srcset=narrow), tag("img", src=wide, alt=caption)
    )
    return tag("figure", picture, tag("figcaption", caption))


def _image(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    settings: Any = {
        "svg.hashsalt": "jaxvol",
        "text.usetex": False,
        "figure.autolayout": False,
        "figure.constrained_layout.use": False,
        "path.simplify_threshold": 0.4,
    }
    with matplotlib.rc_context(settings):
        canvas = Figure(size)
        ax = canvas.add_subplot()
        draw(ax)
        # A figure that keeps a layout engine is measured three times as it is saved, and this measures it once.
        # So the ticks must not change with the room that they are given.
        ax.yaxis.set_major_locator(FixedLocator(ax.get_yticks().tolist()))
        TightLayoutEngine(pad=0.3).execute(canvas)
        buffer = io.BytesIO()
        canvas.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
