"""Tables and plots, as CSV and PNG files and as one self-contained HTML page."""

import base64
import html
import os
import platform
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

matplotlib.rcParams.update({"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.3})
_STYLE = """body{font:15px sans-serif;max-width:70em;margin:2em auto;padding:0 1em}
table{border-collapse:collapse}
td,th{padding:.2em .7em;border-bottom:1px solid #ccc;text-align:right}
img{max-width:100%}"""


def new_figure(
    columns: int = 1, rows: int = 1, width: float = 5.0, height: float = 3.6
) -> tuple[Figure, Any]:
    """A figure and a flat list of its axes."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def log_scale(axis: Any) -> None:
    """Make an x or y axis logarithmic, with labels that need no mathematical typesetting."""
    (axis.axes.set_xscale if axis.axis_name == "x" else axis.axes.set_yscale)("log")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("{x:g}" if high < 8 * low else "")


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


def hardware() -> str:
    """The processor's name and the number of cores."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Replace the file in one step, so that an interrupt never leaves half of it."""
    partial = path.with_suffix(".part")
    frame.to_csv(partial, index=False)
    partial.replace(path)


class Report:
    """Writes report.html after each addition. All text is escaped.

    Args:
        folder: Where the files go.
        title: The heading.
        writes: False on all ranks but one.
    """

    def __init__(self, folder: Path, title: str, writes: bool = True) -> None:
        self.folder, self._title, self._writes = folder, html.escape(title), writes
        self._parts: list[str] = []
        if writes:
            folder.mkdir(parents=True, exist_ok=True)
        self._add(f"<h1>{self._title}</h1><p>Written on {html.escape(hardware())}.</p>")

    def text(self, paragraph: str) -> None:
        """Add a paragraph."""
        self._add(f"<p>{html.escape(paragraph)}</p>")

    def table(
        self,
        name: str,
        frame: pd.DataFrame,
        caption: str,
        markdown: bool = False,
        prints: bool = True,
    ) -> None:
        """Add a table, write it to ``name``.csv and print it."""
        if not self._writes:
            return
        write_csv(frame, self.folder / f"{name}.csv")
        style: dict[str, Any] = {"index": False, "float_format": "{:.5g}".format, "na_rep": "–"}
        if prints:
            text = f"\n{as_markdown(frame)}" if markdown else frame.to_string(**style)
            print(f"\n{caption}\n{text}", flush=True)
        self._add(f"<h2>{html.escape(caption)}</h2>{frame.to_html(border=0, escape=True, **style)}")

    def figure(self, name: str, figure: Figure) -> None:
        """Add a plot, and write it to ``name``.png."""
        if not self._writes:
            return
        path = self.folder / f"{name}.png"
        figure.savefig(path, dpi=90)
        data = base64.b64encode(path.read_bytes()).decode()
        self._add(f'<p><img alt="{html.escape(name)}" src="data:image/png;base64,{data}"></p>')

    def _add(self, part: str) -> None:
        self._parts.append(part)
        if self._writes:
            head = f'<!doctype html><meta charset="utf-8"><title>{self._title}</title>'
            head += f"<style>{_STYLE}</style>"
            (self.folder / "report.html").write_text(
                "\n".join([head, *self._parts]), encoding="utf-8"
            )
