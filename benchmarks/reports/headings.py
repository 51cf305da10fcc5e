"""The words that a page shows for the columns of a CSV file."""

_HEADINGS = {
    "added_megabytes": "added memory, MB",
    "auto_jacobians": "Jacobians a step, auto",
    "cold_over_expert": "speed-up over tuned Newton, first run",
    "cold_over_script": "speed-up over the script, first run",
    "cold_s": "dolfinx_aa, first run, s",
    "compile_s": "compilation, s",
    "dt": "Δt",
    "expert_error": "error of tuned Newton",
    "expert_s": "tuned Newton, s",
    "fused_ms": "fused, ms",
    "jacobians": "Jacobians",
    "lu_scaled": "LU time is estimated",
    "newton_iterations": "Newton iterations",
    "operator": "preconditioner",
    "operator_%": "preconditioner, %",
    "default_operator": "default preconditioner",
    "ours": "dolfinx_aa",
    "ours_cg": "CG iterations, dolfinx_aa",
    "ours_gmsh": "dolfinx_aa, gmsh's mesh",
    "ours_lumped": "dolfinx_aa, lumped mass",
    "ours_steep": "dolfinx_aa, steep field",
    "over_expert": "speed-up over tuned Newton",
    "over_lu": "speed-up over Newton with LU",
    "over_script": "speed-up over the script",
    "peer": "Newton's settings",
    "peer_error": "error of tuned Newton",
    "peer_seconds": "tuned Newton, s",
    "per_cent_off": "difference, %",
    "published_cg": "CG iterations, published",
    "script_s": "script, s",
    "script_seconds": "whole script, s",
    "slower_than_expert": "slower than tuned Newton",
    "step_in_residuals": "cost of a step, in residuals",
    "stock_ms": "stock, ms",
    "warm_s": "dolfinx_aa, s",
}
_SPELLINGS = {"sub_iter": "sub-iter", "speed_up": "speed-up", "set_up": "set-up", "_%": ", %"}


def heading(column: str) -> str:
    """A column's name in plain words."""
    if column in _HEADINGS:
        return _HEADINGS[column]
    for name, spelling in _SPELLINGS.items():
        column = column.replace(name, spelling)
    return column.replace("_", " ")
