"""The trial's findings in words, for the terminal and for the page."""

import textwrap
from typing import Any

from dolfinx_aa.tools.accuracy import AGREEMENT

NOTHING_SOLVED = (
    "dolfinx_aa: the script never solved anything with NewtonSolver, NonlinearProblem or a SNES, "
    "so nothing was swapped or compared."
)
VERDICTS = {"switch": "switch", "keep": "keep Newton"}
WHOSE = {
    "newton": "mostly Newton's error",
    "dolfinx_aa": "mostly dolfinx_aa's error",
    "both": "the errors of both",
    "unknown": "a tighter Newton solve failed, so whose error it is stays unknown",
}


def counted(number: int, noun: str) -> str:
    """Such as "1 solve" or "2 solves"."""
    return f"{number} {noun}{'s' * (number != 1)}"


def work(site: dict[str, Any]) -> tuple[str, str]:
    """What Newton did, and what the plug-in did."""
    return counted(site["newton_iterations"], "iteration"), (
        f"{counted(site['sub_iterations'], 'sub-iteration')} and "
        f"{counted(site['jacobian_assemblies'], 'Jacobian')}, "
        f"reported to the script as {counted(site['iterations'], 'iteration')}"
    )


def remarks(site: dict[str, Any]) -> list[str]:
    """Failures on either side, and what limits the comparison."""
    found, of_all = [], f"of {counted(site['solves'], 'solve')}"
    if site["failures"]:
        found.append(f"dolfinx_aa failed in {site['failures']} {of_all}: {site['failure']}")
    if count := site["newton_failures"]:
        found.append(f"Newton did not converge in {count} {of_all}: {site['newton_failure']}")
        if "rescued_by" in site:  # older files do not say
            found.append(_rescue(site["rescued_by"]))
    if site["built_in"]:
        found.append(f"The solver is built for this line at {site['built_in']}.")
    return found + site["notes"]


def _rescue(methods: list[str]) -> str:
    if not methods:
        return "With rescue=True, dolfinx_aa would have solved none of those."
    return (
        f"With rescue=True, dolfinx_aa would have solved {len(methods)} of those, by "
        f"{' or '.join(dict.fromkeys(methods))}. Each answer may be one of several roots."
    )


def advice(site: dict[str, Any]) -> list[str]:
    """How to switch: a sentence, then lines of code."""
    if site["verdict"] != "switch":
        return []
    if site["replacement"]:
        change = [f"- {site['source']}", f"+ {site['replacement']}"]
        return ["To switch, import dolfinx_aa and change this line:", *change]
    if block := site.get("block", [site["source"]]):
        doubt = "" if "block" in site else " (and define any subclass of it)"  # in an older file
        return [
            "To switch, use python -m dolfinx_aa without --compare, or import dolfinx_aa and build "
            f"the solver{doubt} in this block:",
            "with dolfinx_aa.patched():",
            *(f"    {line}" for line in block),
        ]
    return [
        "To switch, use python -m dolfinx_aa without --compare. A dolfinx_aa.patched() block would "
        "have to hold the imports and definitions that lead to this line, as well as its call:",
        site["source"],
    ]


def cautions(found: dict[str, Any]) -> list[str]:
    """Warnings about the run as a whole."""
    lines = []
    if stopped := found["stopped_by"]:
        lines.append(f"The script was stopped by {stopped}. This covers it up to there.")
    if found.get("is_busy"):  # older files do not say
        lines.append(
            f"Warning: the machine was busy. One solver spent {found['idle_share']:.0%} of its "
            "time off the processor, so the times and the verdict may be wrong. Run the trial "
            "again with a free core for each rank, unless your callbacks wait for something else."
        )
    return lines


def text(found: dict[str, Any]) -> str:
    """The report for the terminal."""
    lines = ["", "dolfinx_aa --compare", *cautions(found)]
    for site in found["sites"]:
        lines.append(f"{site['file']}:{site['line']}: {counted(site['solves'], 'solve')}")
        lines += [f"  {line}" for line in _site_lines(site, found["newton_script_seconds"])]
    if sum(site["verdict"] == "switch" for site in found["sites"]) > 1:
        lines.append(
            f"With all these switches the whole script takes {found['script_seconds']:.3f} s "
            f"in place of {found['newton_script_seconds']:.3f} s."
        )
    return "\n".join(lines)


def _site_lines(site: dict[str, Any], script_seconds: float) -> list[str]:
    newton, ours = work(site)
    lines = [f"Newton       {site['newton_seconds']:9.3f} s  {newton}"]
    if site["speedup"] is not None:
        later = site["later_speedup"]
        lines += [
            f"dolfinx_aa   {site['seconds']:9.3f} s  {ours}",
            f"speed-up     {site['speedup']:9.2f} x"
            + (f"  ({later:.2f} x after the first solve)" if later else ""),
            f"compilation  {site['compile_seconds']:9.3f} s  paid once, and in neither time",
            f"whole script {script_seconds:9.3f} s  with Newton, {site['script_seconds']:.3f} s "
            "with dolfinx_aa here",
        ]
    for field in site["fields"]:
        against = "the solution's size (it is zero)" if field["is_zero"] else "its largest value"
        lines.append(
            f"largest difference in {field['name']}: {field['difference']:.1e} of {against}"
        )
        if field["less_accurate"] == "unknown":
            lines.append(f"  {WHOSE['unknown']}")
        elif field["less_accurate"] and field["difference"] > AGREEMENT:
            lines.append(
                f"  {WHOSE[field['less_accurate']]}: against a tighter solve, Newton is off by "
                f"{field['newton_error']:.1e} and dolfinx_aa by {field['error']:.1e}"
            )
    lines += remarks(site)
    if site["explanation"]:
        lines += textwrap.wrap(
            f"{explained(site)}: {site['explanation']}", 98, subsequent_indent="  "
        )
    return [*lines, f"Verdict: {VERDICTS[site['verdict']]}, as {site['reason']}.", *advice(site)]


def explained(site: dict[str, Any]) -> str:
    """Which solve the explanation is about."""
    return "One of dolfinx_aa's solves" if site["failures"] else "dolfinx_aa's last solve"
