"""The speed-up over Newton, with which the reports of `compare` and `scaling` begin."""

import math

import pandas as pd

_NEWTON = ["newton", "newton-krylov", "script", "expert"]


def over_newton(rows: pd.DataFrame) -> pd.Series:
    """For each run, the time of the quickest Newton run among ``rows`` over its own."""
    baseline = _baseline(rows)
    seconds = math.nan if baseline is None else baseline.seconds
    return seconds / rows.seconds.where(rows.converged.astype(bool))


def sentence(rows: pd.DataFrame) -> str:
    """How the plug-in's default did against that run."""
    ours, baseline = rows[rows.method == "auto"], _baseline(rows)
    if ours.empty:
        return "no speed-up is given, as dolfinx_aa's default (auto) was not run."
    if not ours.converged.iloc[0]:
        return f"no speed-up is given, as dolfinx_aa failed ({ours.note.iloc[0]})."
    if baseline is None:
        return "no speed-up is given, as no run with Newton finished."
    seconds = ours.seconds.iloc[0]
    ratio = baseline.seconds / seconds
    name = "Newton" if baseline.method == "newton" else f"Newton ({baseline.method})"
    return (
        f"the speed-up of dolfinx_aa over {name} is {ratio:.2f}"
        f"{', so it is slower' if ratio < 1 else ''}: {seconds:.3g} s against "
        f"{baseline.seconds:.3g} s."
    )


def _baseline(rows: pd.DataFrame) -> pd.Series | None:
    newton = rows[rows.method.isin(_NEWTON) & rows.converged.astype(bool)]
    return None if newton.empty else newton.sort_values("seconds").iloc[0]
