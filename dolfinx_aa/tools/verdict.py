"""Turns a trial's records into its findings, which are the JSON and the source of both reports."""

import re
from dataclasses import asdict
from typing import Any

import dolfinx

import dolfinx_aa
from dolfinx_aa.tools.accuracy import Field, scales
from dolfinx_aa.tools.edit import respelt
from dolfinx_aa.tools.sites import Site

FORMAT = 1
LEAST_SPEEDUP = 1.1  # less is within the scatter of one timing
LEAST_SAVING = 0.05  # of the whole script's time
LARGEST_ERROR = 1e-6  # a smaller one is no reason to keep Newton
BUSY_SHARE = 0.1  # of a solver's time off the processor: enough to pass for `LEAST_SPEEDUP`
_TICKS = 0.02  # seconds; some systems count processor time in steps of half of this
_CLEARLY = 2.0  # one error is the larger if it is this many times the other
_SUMS = (
    "newton_seconds",
    "seconds",
    "compile_seconds",
    "newton_iterations",
    "iterations",
    "sub_iterations",
    "jacobian_assemblies",
)
_OF_THE_PLACE = "file", "line", "source", "built_in"
_NEW_NAMES = {"NewtonSolver": "AndersonImplicitizedSolver", "NonlinearProblem": "NonlinearProblem"}


def findings(sites: list[Site], script_seconds: float, **about: Any) -> dict[str, Any]:
    """All that the trial has found; docs/trial.md lists the entries.

    Args:
        sites: The records.
        script_seconds: The run's time without the trial's own work and without compilation.
        **about: More entries that describe the run.
    """
    found = [_summary(site) for site in sites if site.solves]
    script_seconds = max(script_seconds, sum(each["newton_seconds"] for each in found))
    objections = [_objection(each) for each in found]
    savings = [each["newton_seconds"] - each["seconds"] for each in found]
    gains = [saving for saving, why in zip(savings, objections, strict=True) if not why]
    for each, why, saving in zip(found, objections, savings, strict=True):
        # Many small sites may be worth switching together, but not one that adds nothing to them.
        if not why and (sum(gains) < LEAST_SAVING * script_seconds or saving < 0.01 * max(gains)):
            why = (
                f"dolfinx_aa is {each['speedup']:.2f} times as fast here, but that saves only "
                f"{saving / script_seconds:.1%} of the whole script's time"
            )
        each["script_seconds"] = None if each["failures"] else script_seconds - saving
        each["verdict"] = "keep" if why else "switch"
        each["reason"] = why or (
            f"dolfinx_aa is {each['speedup']:.2f} times as fast, which saves "
            f"{saving / script_seconds:.1%} of the whole script's time"
        )
    saved = sum(s for s, each in zip(savings, found, strict=True) if each["verdict"] == "switch")
    idle_share = _idle_share(sites)
    return {
        "format": FORMAT,
        **about,
        "versions": {"dolfinx_aa": dolfinx_aa.__version__, "dolfinx": dolfinx.__version__},
        "verdict": "switch" if saved else "keep",
        "newton_script_seconds": script_seconds,
        "script_seconds": script_seconds - saved,
        "idle_share": idle_share,
        "is_busy": idle_share > BUSY_SHARE,
        "sites": found,
    }


def _summary(site: Site) -> dict[str, Any]:
    scale = scales(site.fields)
    steps = [asdict(solve) for solve in site.solves]
    for step in steps:
        gaps = step.pop("differences")
        step["difference"] = max((gaps[name] / scale[name][0] for name in gaps), default=None)
    measured = {name for solve in site.solves for name in solve.differences}
    fields = [_field(n, f, *scale[n]) for n, f in site.fields.items() if n in measured]
    failures = sum(bool(step["failure"]) for step in steps)
    return {
        **{name: getattr(site.place, name) for name in _OF_THE_PLACE},
        "solver": site.solver,
        "replacement": _replacement(site),
        "block": [site.place.source] if site.place.spellings is None else site.place.block,
        "solves": len(steps),
        **{name: sum(step[name] for step in steps) for name in _SUMS},
        "speedup": None if failures else _speedup(steps),
        "later_speedup": None if failures else _speedup(steps[1:]),
        "newton_failures": sum(bool(step["newton_failure"]) for step in steps),
        "failures": failures,
        "rescued_by": [s["rescued_by"] for s in steps if s["newton_failure"] and s["rescued_by"]],
        **{
            name: next((step[name] for step in steps if step[name]), None)
            for name in ("newton_failure", "failure", "left_to_petsc")
        },
        "difference": max((each["difference"] for each in fields), default=None),
        "fields": fields,
        "explanation": site.result and site.result.explain(),
        "notes": list(site.notes),
        "steps": steps,
    }


def _speedup(steps: list[dict[str, Any]]) -> float | None:
    ours = sum(step["seconds"] for step in steps)
    if not ours or all(step["difference"] is None for step in steps):
        return None
    return sum(step["newton_seconds"] for step in steps) / ours


def _field(name: str, field: Field, scale: float, is_zero: bool) -> dict[str, Any]:
    ours, newton = field.error, field.newton_error
    if field.unexplained >= field.difference / _CLEARLY > 0:
        whose: str | None = "unknown"
    elif ours is None or newton is None:
        whose = None
    elif max(ours, newton) < _CLEARLY * min(ours, newton) or ours == newton:
        whose = "both"
    else:
        whose = "newton" if newton > ours else "dolfinx_aa"
    return {
        "name": name,
        "scale": scale,
        "is_zero": is_zero,
        "difference": field.difference / scale,
        "error": ours and ours / scale,
        "newton_error": newton and newton / scale,
        "less_accurate": whose,
    }


def _objection(site: dict[str, Any]) -> str | None:
    """The reason to keep Newton that lies in the site itself, if there is one."""
    if site["failures"]:
        shared = sum(bool(step["failure"] and step["newton_failure"]) for step in site["steps"])
        too = f", and Newton failed in {shared} of those too" if shared else ""
        return f"dolfinx_aa failed in {site['failures']} of {site['solves']} solves{too}"
    if site["speedup"] is None:
        if site["left_to_petsc"]:
            return (
                f"dolfinx_aa would leave the iteration to PETSc, since {site['left_to_petsc']}, "
                "and a trial cannot copy that. Time the script under python -m dolfinx_aa instead"
            )
        return "Newton converged in no solve, so there is no answer to check dolfinx_aa's against"
    for field in site["fields"]:
        if field["less_accurate"] == "dolfinx_aa" and field["error"] > LARGEST_ERROR:
            return (
                f"dolfinx_aa is the less accurate in {field['name']}, with an error of "
                f"{field['error']:.1e} against Newton's {field['newton_error']:.1e}"
            )
        if field["less_accurate"] == "unknown" and field["difference"] > LARGEST_ERROR:
            return (
                f"the answers differ by {field['difference']:.1e} in {field['name']}, and a "
                "tighter Newton solve could not tell which is right"
            )
    if site["speedup"] < 1:
        return f"dolfinx_aa is slower: it takes {1 / site['speedup']:.2f} times as long"
    if site["speedup"] < LEAST_SPEEDUP:
        return f"dolfinx_aa is only {site['speedup']:.2f} times as fast, which may be chance"
    return None


def _replacement(site: Site) -> str | None:
    """The line as it would be after the switch, if it calls a class that the plug-in has too."""
    place = site.place
    if place.built_in or site.solver not in _NEW_NAMES:
        return None
    callees = place.spellings
    if callees is None:  # go by the name
        callees = tuple(re.findall(rf"(?:\w+\.)*{site.solver}", place.source))
    changed = respelt(place.source, callees, f"dolfinx_aa.{_NEW_NAMES[site.solver]}")
    return changed if changed != place.source else None


def _idle_share(sites: list[Site]) -> float:
    """Of the time of whichever solver lost more, since either distorts the ratio."""
    solves = [solve for site in sites for solve in site.solves]
    newton = sum(s.newton_idle_seconds for s in solves), sum(s.newton_seconds for s in solves)
    ours = sum(s.idle_seconds for s in solves), sum(s.seconds for s in solves)
    shares = [idle / seconds for idle, seconds in (newton, ours) if min(idle, seconds) > _TICKS]
    return min(max(shares, default=0.0), 1.0)
