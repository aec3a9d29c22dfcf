"""A study's table of mean losses as LaTeX or Markdown, for a paper or a page."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from jaxvol.io.output import printable

_LOSSES = {"qlike": "QLIKE", "mse": "MSE", "mae": "MAE", "log_score": "log score", "crps": "CRPS", "fz": "FZ0 loss"}
_LATEX_WORDS = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "<": "textless"}
_LATEX_WORDS |= {">": "textgreater", "|": "textbar"}


class Style(NamedTuple):
    """How a markup language writes plain text, a number in bold, a starred one, and a table with its caption."""

    text: Callable[[str], str]
    bold: str
    starred: str
    table: Callable[[list[list[str]], int, str], str]


def typeset(comparison: pd.DataFrame, loss: str, summed: bool, digits: int, style: Style) -> str:
    """A row a model and asset, and a column a horizon, from the result of `Backtest.comparison`."""
    frame = comparison.reset_index()
    keys = [key for key in ("asset", "model") if key in frame]
    groups = [key for key in ("asset", "horizon") if key in frame]
    means = -frame[loss] if loss == "log_score" else frame[loss]
    least = means.groupby([frame[key] for key in groups]).transform("min") if groups else means.min()
    in_set = frame["best"] & frame["mcs_pvalue"].notna()
    cells = zip(frame[loss], means == least, in_set, strict=True)
    frame["cell"] = [_cell(value, leads, is_among_best, digits, style) for value, leads, is_among_best in cells]

    headings = [f"h = {horizon}" for horizon in frame["horizon"].unique()] if "horizon" in frame else [_LOSSES[loss]]
    rows = [[*map(str.capitalize, keys), *headings]]
    by_asset = [part for _, part in frame.groupby("asset", sort=False)] if "asset" in frame else [frame]
    for _, part in (pair for assets in by_asset for pair in assets.groupby("model", sort=False)):
        rows.append([*(style.text(_one_line(part[key].iloc[0])) for key in keys), *part["cell"]])
    caption = f"Mean {_LOSSES[loss]}{', summed over the horizon' if summed else ''}"
    if loss in ("qlike", "mse", "mae"):
        caption += f", against the {_one_line(frame['proxy'].iloc[0])}"
    caption += ". The best is in bold, and a star marks the 90% model confidence set."
    return style.table(rows, len(keys), style.text(caption))


def _cell(value: float, leads: bool, is_among_best: bool, digits: int, style: Style) -> str:
    if math.isnan(value):
        return "--"
    text = f"{value:.{digits}f}" if 10**-digits <= abs(value) / 10 < 1e6 else f"{value:.{max(digits - 1, 0)}e}"
    text = style.bold.format(text) if leads else text
    return style.starred.format(text) if is_among_best else text


def _one_line(value: Any) -> str:
    return printable(" ".join(str(value).split()))


def _latex_text(text: str) -> str:
    def escaped(found: re.Match[str]) -> str:
        character = found[0]
        if character in _LATEX_WORDS:
            return f"\\{_LATEX_WORDS[character]}{{}}"
        # At the start of a row, these would be read as an option of the line break before it.
        return f"{{{character}}}" if character in "[*" else f"\\{character}"

    return re.sub(r"[\\~^<>|&%$#_{}\[*]", escaped, text)


def _latex_table(rows: list[list[str]], labels: int, caption: str) -> str:
    heading, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "l" * labels + "r" * (len(rows[0]) - labels)
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", rf"\begin{{tabular}}{{{alignment}}}"]
    lines += [r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#!]", r"\\\g<0>", text)


def _markdown_table(rows: list[list[str]], labels: int, caption: str) -> str:
    rule = ["---"] * labels + ["---:"] * (len(rows[0]) - labels)
    lines = [f"| {' | '.join(row)} |" for row in (rows[0], rule, *rows[1:])]
    return "\n".join([*lines, "", caption]) + "\n"


LATEX = Style(_latex_text, r"\textbf{{{}}}", "{}$^*$", _latex_table)
MARKDOWN = Style(_markdown_text, "**{}**", r"{}\*", _markdown_table)
