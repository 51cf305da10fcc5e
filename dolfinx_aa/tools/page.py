"""The trial's findings as one HTML page that needs no other file."""

from collections.abc import Iterable
from html import escape
from itertools import accumulate
from typing import Any

from dolfinx_aa.tools import wording
from dolfinx_aa.tools.accuracy import AGREEMENT
from dolfinx_aa.tools.plots import Series, plot

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; margin: 0 auto;
  max-width: 1160px; padding: 24px; overflow-wrap: anywhere }
h1 { font-size: 32px; line-height: 1.2; margin: 0 0 8px }
h2 { font-size: 18px; margin: 0 }
section { border-top: 1px solid #d5dae1; margin-top: 24px; padding-top: 20px }
.aside, figure text { color: #566070; fill: #566070; font-size: 13px }
.switch, .keep, .caution { padding: 10px 14px; border-left: 4px solid }
.switch { background: #e9f5ee; border-color: #1d7a46 }
.keep, .caution { background: #fbf3e4; border-color: #a86a00 }
pre { background: #f3f5f8; padding: 10px 14px; white-space: pre-wrap; font-size: 14px }
table { border-collapse: collapse; margin: 16px 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 5px 28px 5px 0; border-bottom: 1px solid #e4e8ed }
th { font-size: 14px; overflow-wrap: normal }
td { min-width: 5em }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(320px, 1fr)); gap: 24px }
figure { margin: 0 }
figcaption { font-weight: 600; font-size: 14px }
.legend span { font-size: 13px; margin-right: 14px; white-space: nowrap }
.legend span::before { content: ""; display: inline-block; width: 16px; margin: 0 5px 3px 0;
  border-top: 2px var(--line, solid) }
.newton { color: #b4500f; --line: dashed } .ours { color: #1763b8 } .other { color: #566070 }
polyline { fill: none; stroke: currentColor; stroke-width: 2 }
polyline.newton { stroke-dasharray: 6 3 }
circle { fill: currentColor } .grid { stroke: #e4e8ed }
"""
_METHOD = (
    "Both solvers started every solve from the same state, and the script went on with Newton's "
    "answer. Times include building the solver and leave out compilation, which is paid once. The "
    "whole script's times are this run's, less the trial's own work."
)


def page(found: dict[str, Any]) -> str:
    """The page for the result of `verdict.findings`."""
    headline, lead = _headline(found)
    versions = found["versions"]
    about = (
        f"{found['command']} on {wording.counted(found['ranks'], 'rank')}, with DOLFINx "
        f"{versions['dolfinx']} and dolfinx_aa {versions['dolfinx_aa']}"
    )
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,">{_tag("title", headline)}<style>{_STYLE}</style></head>',
        f"<body>{_tag('h1', headline)}",
        _tag("p", lead),
        *(_tag("p", line, "caution") for line in wording.cautions(found)),
        _tag("p", about, "aside"),
        _overview(found["sites"]),
        *(_section(site, found["newton_script_seconds"]) for site in found["sites"]),
        f"<section>{_tag('p', _METHOD, 'aside')}</section></body></html>\n",
    ]
    return "\n".join(parts)


def _headline(found: dict[str, Any]) -> tuple[str, str]:
    sites, before, after = found["sites"], found["newton_script_seconds"], found["script_seconds"]
    if not sites:
        return "Nothing was compared", wording.NOTHING_SOLVED
    chosen = [site for site in sites if site["verdict"] == "switch"]
    if chosen:
        where = f" at {len(chosen)} of {len(sites)} places" if len(sites) > 1 else ""
        return f"Speed-up {_speedup(chosen)} in the solves{where}: switch", (
            f"The whole script would take {after:.3g} s in place of {before:.3g} s, which is "
            f"{before / after:.2f} times as fast."
        )
    lead = f"The whole script takes {before:.3g} s with Newton."
    if any(site["speedup"] is None for site in sites):
        return "No speed-up to rely on: keep Newton", lead
    return f"Speed-up {_speedup(sites)} in the solves: keep Newton", lead


def _speedup(sites: list[dict[str, Any]]) -> str:
    if any(site["speedup"] is None for site in sites):
        return "none"
    return f"{sum(s['newton_seconds'] for s in sites) / sum(s['seconds'] for s in sites):.2f}×"


def _overview(sites: list[dict[str, Any]]) -> str:
    rows = [
        (_place(site), _speedup([site]), site["solves"], wording.VERDICTS[site["verdict"]])
        for site in sites
    ]
    return _table(("Place", "Speed-up", "Solves", "Verdict"), rows) if len(sites) > 1 else ""


def _section(site: dict[str, Any], script_seconds: float) -> str:
    verdict = f"{wording.VERDICTS[site['verdict']]}, as {site['reason']}."
    sentence, *code = wording.advice(site) or ["", site["source"]]
    parts = [
        _tag("h2", f"{_place(site)}, {wording.counted(site['solves'], 'solve')}"),
        _tag("p", verdict[0].upper() + verdict[1:], site["verdict"]),
        _tag("p", sentence),
        _tag("pre", "\n".join(code)),
        _times(site, script_seconds),
        f'<div class="plots">{_plots(site["steps"])}</div>',
        _differences(site["fields"]),
        *(_tag("p", remark) for remark in wording.remarks(site)),
        _tag("p", site["explanation"] and f"{wording.explained(site)}: {site['explanation']}"),
    ]
    return f"<section>{''.join(parts)}</section>"


def _times(site: dict[str, Any], script_seconds: float) -> str:
    def seconds(name: str) -> str:
        return "none" if site["speedup"] is None else f"{site[name]:.3f} s"

    newton, ours = wording.work(site)
    rows = [
        ("Solves", f"{site['newton_seconds']:.3f} s", seconds("seconds")),
        ("Whole script", f"{script_seconds:.3f} s", seconds("script_seconds")),
        ("Extra compilation", "", f"{site['compile_seconds']:.3f} s"),
        ("Work", newton, ours),
        ("Failures", site["newton_failures"], site["failures"]),
    ]
    return _table(("", "Newton", "dolfinx_aa"), rows)


def _plots(steps: list[dict[str, Any]]) -> str:
    def column(name: str) -> list[Any]:
        return [step[name] for step in steps]

    # The plug-in's time means nothing from its first failure on.
    sound = next((i for i, step in enumerate(steps) if step["failure"]), len(steps))
    times = [
        Series("Newton", "newton", list(accumulate(column("newton_seconds")))),
        Series("dolfinx_aa", "ours", list(accumulate(column("seconds")[:sound]))),
    ]
    work = [
        Series("Newton's steps", "newton", column("newton_iterations")),
        Series("Jacobians", "ours", column("jacobian_assemblies")),
        Series("sub-iterations", "other", column("sub_iterations")),
    ]
    gaps = [Series("largest of any field", "other", column("difference"))]
    return (
        plot("Seconds so far", times)
        + plot("Work in each solve", work)
        + plot("Relative difference between the answers", gaps, is_log=True)
    )


def _differences(fields: list[dict[str, Any]]) -> str:
    rows = [
        (
            field["name"] + " (zero, so relative to the solution)" * field["is_zero"],
            *(
                "not needed" if field[name] is None else f"{field[name]:.1e}"
                for name in ("difference", "newton_error", "error")
            ),
            wording.WHOSE.get(field["less_accurate"], "")
            if field["difference"] > AGREEMENT
            else "they agree",
        )
        for field in fields
    ]
    heads = "Field", "Relative difference", "Newton's error", "dolfinx_aa's error", "Finding"
    return _table(heads, rows) if rows else ""


def _place(site: dict[str, Any]) -> str:
    return f"{site['file']}:{site['line']}"


def _table(heads: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def row(kind: str, cells: Iterable[Any]) -> str:
        return f"<tr>{''.join(f'<{kind}>{escape(str(cell))}</{kind}>' for cell in cells)}</tr>"

    return f"<table>{row('th', heads)}{''.join(row('td', cells) for cells in rows)}</table>"


def _tag(name: str, text: str | None, style: str = "") -> str:
    """An element that holds plain text, or nothing if there is none."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(text)}</{name}>" if text else ""
