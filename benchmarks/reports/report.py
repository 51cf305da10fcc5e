"""Tables and plots, as CSV and PNG files and as one self-contained HTML page."""

import base64
import html
import re
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from matplotlib.transforms import offset_copy

from . import provenance
from .folder import ResultFolder
from .headings import heading

matplotlib.rcParams.update({"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.3})
_STYLE = """body{font:15px/1.4 sans-serif;max-width:78em;margin:2em auto;padding:0 1em}
h1,h2,p{overflow-wrap:anywhere}
.lead{font-size:1.2em;font-weight:bold;margin:.4em 0}
.table{overflow-x:auto}
table{border-collapse:collapse;font-size:13px}
td,th{padding:.2em .5em;border-bottom:1px solid #ccc;text-align:right}
td{max-width:24em;overflow-wrap:break-word}
.number{white-space:nowrap}
th{vertical-align:bottom}
img{max-width:100%}
footer{color:#555;font-size:13px;margin-top:2em}"""
_REASON = re.compile(r"<td>(failed: )?[a-z_]+</td>")  # as in sub_iteration_limit
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def new_figure(
    columns: int = 1, rows: int = 1, width: float = 5.0, height: float = 3.6
) -> tuple[Figure, Any]:
    """A figure and a flat list of its axes."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def legend(axes: Any) -> None:
    """Put the legend under the plot, where it covers no data."""
    below = offset_copy(axes.transAxes, axes.figure, y=-32, units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    axes.legend(ncols=3, fontsize=8, frameon=False, **place)


def log_scale(axis: Any) -> None:
    """Make an x or y axis logarithmic, with labels that need no mathematical typesetting."""
    (axis.axes.set_xscale if axis.axis_name == "x" else axis.axes.set_yscale)("log")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter("{x:g}")
    most = 3 if axis.axis_name == "x" else 8  # beyond that, the labels would overlap
    axis.set_minor_formatter("{x:g}" if high < most * low else "")


def tick_doublings(axis: Any) -> None:
    """Label a logarithmic axis at the powers of two."""
    axis.set_major_locator(LogLocator(base=2, numticks=20))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:.3g}")


def as_markdown(frame: pd.DataFrame) -> str:
    """A table with three digits in each number."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value).replace("|", "/")
        return "–" if pd.isna(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def write_csv(frame: pd.DataFrame, path: Path, append: bool = False) -> None:
    """Add rows, or replace the file in one step, so that an interrupt never leaves half of it."""

    def as_text(cell: Any) -> Any:
        """A spreadsheet would run the cell as a formula."""
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    texts = frame.select_dtypes(exclude=["number", "bool"])
    frame = frame.assign(**{name: column.map(as_text) for name, column in texts.items()})
    if append:
        frame.to_csv(path, mode="a", header=False, index=False, errors="replace")
        return
    partial = path.with_suffix(".part")
    frame.to_csv(partial, index=False, errors="replace")
    partial.replace(path)


class Report:
    """Writes report.html after each addition. All text is escaped, and no file is overwritten.

    Args:
        folder: Where the files go.
        title: The heading.
        writes: False on all ranks but one.
        origin: Where the measurements were made; by default, in this process.
    """

    def __init__(
        self, folder: Path, title: str, writes: bool = True, origin: str | None = None
    ) -> None:
        self.folder, self._title, self._writes = folder, html.escape(title), writes
        self._files = ResultFolder(folder)
        self._leads: list[str] = []
        self._parts: list[str] = []
        if origin is None and writes:
            origin = provenance.describe(provenance.collect())
        self._origin = html.escape(origin or "")
        self._write()

    def file(self, name: str) -> Path:
        """The place for one of this report's files. One from an earlier run is set aside."""
        return self._files.claim(name) if self._writes else self.folder / name

    def lead(self, sentence: str) -> None:
        """Add a finding, which goes above all else, and print it."""
        self._leads.append(f'<p class="lead">{html.escape(sentence)}</p>')
        self._write(sentence)

    def text(self, paragraph: str, prints: bool = False) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{html.escape(paragraph)}</p>")
        self._write(paragraph if prints else None)

    def table(
        self,
        name: str | None,
        frame: pd.DataFrame,
        caption: str,
        markdown: bool = False,
        prints: bool = True,
    ) -> None:
        """Add a table, write it to ``name``.csv if it has a name, and print it."""
        if not self._writes:
            return
        if name:
            write_csv(frame, self.file(f"{name}.csv"))
        style: dict[str, Any] = {"index": False, "float_format": _number, "na_rep": "–"}
        cells = frame.rename(columns=heading).to_html(border=0, escape=True, **style)
        cells = re.sub(r"<td>(?=[-+.\de]+<)", '<td class="number">', cells)
        cells = _REASON.sub(lambda match: match[0].replace("_", " "), cells)
        self._parts.append(f'<h2>{html.escape(caption)}</h2><div class="table">{cells}</div>')
        text = f"\n{as_markdown(frame)}" if markdown else frame.to_string(**style)
        self._write(f"\n{caption}\n{text}" if prints else None)

    def figure(self, name: str, figure: Figure) -> None:
        """Add a plot, and write it to ``name``.png."""
        if not self._writes:
            return
        figure.savefig(path := self.file(f"{name}.png"), dpi=90)
        source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
        self._parts.append(f'<p><img alt="{html.escape(name)}" src="{source}"></p>')
        self._write()

    def _write(self, news: str | None = None) -> None:
        if not self._writes:
            return
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{self._title}</title>'
        head += f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        parts = [head, f"<h1>{self._title}</h1>", *self._leads, *self._parts]
        page = "\n".join([*parts, f"<footer><p>{self._origin}</p></footer>"])
        self.file("report.html").write_text(page, encoding="utf-8", errors="replace")
        if news:
            print(news, flush=True)


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
