"""PETSc's SNES options, one by one, beside Newton."""

import re
import subprocess
import sys

import pytest
from petsc4py import PETSc

from support.contract import GMRES, HARD, Expect, Model, Row
from support.contract_snes import PETSC, PREFIX, check, each_way, fill_pattern

pytestmark = pytest.mark.real
ANSWER, ANSWER_OR_HANDED, ITERATES, HANDED, OR_BETTER, RAISES = Expect
model = pytest.fixture(scope="module")(lambda: Model())


def option(expect, text, setup=lambda run: None, others=None, **more):
    """A row from options as on a command line, without their "snes_"."""
    pairs = [item.partition("=") for item in text.split()]
    options = {f"snes_{name}": value or None for name, _, value in pairs}
    return Row(text, expect, setup, (others or {}) | options, **more)


def prints(text, once=False):
    def setup(run):
        return lambda: {text: run.printed.count(text) == 1 if once else text in run.printed}

    return setup


def says_the_count(run):
    return lambda: {"once": re.findall(r"iterations (\d+)", run.printed) == [str(run.snes.its)]}


def silent(run):
    return lambda: {"silent": not run.printed}


def line_search(run):
    def observe():
        search = run.snes.getLineSearch()
        return {"line search": [search.getType(), search.getOrder(), *search.getTolerances()]}

    return observe


def nothing_left(run):
    def observe():
        return {"options": sorted(set(PETSc.Options().getAll()) - before)}

    before = {key for key in PETSc.Options().getAll() if not key.startswith(2 * PREFIX)}
    return observe


def searched(text, load=HARD):
    """Under this load the count shows which line search ran."""
    return option(ANSWER, f"divergence_tolerance=1e12 {text}", line_search, load=load)


FULL_STEPS = {"snes_linesearch_type": "basic"}
FAILING = {"load": HARD, "steps": 1}
SEARCHES = ["basic", "none", "bt", "secant", "bisection"]
TYPES = [
    "ksponly",
    "ksptransposeonly",
    "newtontr",
    "nrichardson",
    "ngmres",
    "anderson",
    "qn",
    "ncg",
]
PLAIN_NEWTON = ["newtonls", "vinewtonrsls", "vinewtonssls"]  # with no bounds
ROWS = [
    option(ANSWER, "rtol=1e-10 atol=1e-12 stol=0", nothing_left),
    option(ITERATES, "rtol=0.1"),
    option(ITERATES, "max_it=1"),
    option(ITERATES, "max_funcs=2"),
    option(ANSWER, "force_iteration atol=1e-2", load=1e-3),
    option(ITERATES, "convergence_test=skip max_it=2"),
    option(ITERATES, "convergence_test=skip max_it=8", others=FULL_STEPS),
    option(ANSWER, "convergence_test=default"),
    *(option(ITERATES, f"norm_schedule={when} max_it=2") for when in ("none", "finalonly")),
    option(OR_BETTER, "divergence_tolerance=2", others=FULL_STEPS, **FAILING),
    option(OR_BETTER, "error_if_not_converged max_it=2", **FAILING),
    option(OR_BETTER, "linesearch_minlambda=0.9", **FAILING),
    option(OR_BETTER, "linesearch_max_it=0 max_fail=2", **FAILING),
    option(ANSWER_OR_HANDED, "max_linear_solve_fail=1000", others=GMRES | {"ksp_max_it": 8}),
    option(ANSWER, "check_jacobian_domain_error function_type=unpreconditioned grid_sequence=0"),
    option(ITERATES, "lag_jacobian=2"),
    option(ITERATES, "lag_jacobian=-2"),
    option(ITERATES, "lag_preconditioner=2"),
    # The SNES type gets its type back after each solve, at which PETSc restarts the lag.
    *(
        option(expect, f"lag_{name}=3 lag_{name}_persists", only=way)
        for name in ("jacobian", "preconditioner")
        for expect, way in ((HANDED, "class"), (ANSWER_OR_HANDED, "own"))
    ),
    option(ITERATES, "ksp_ew", others=GMRES),
    option(ITERATES, "ksp_ew ksp_ew_version=3 ksp_ew_rtol0=0.01 ksp_ew_gamma=0.5", others=GMRES),
    *(searched(f"linesearch_type={kind}") for kind in SEARCHES),
    option(HANDED, "linesearch_type=nleqerr", line_search, load=HARD),
    searched("linesearch_type=cp", load=200.0),
    searched("linesearch_order=2 linesearch_alpha=0.3"),
    searched("linesearch_type=cp linesearch_max_it=6 linesearch_rtol=1e-3 linesearch_atol=1e-9"),
    searched("linesearch_type=secant linesearch_max_it=4 linesearch_ltol=1e-3"),
    option(ANSWER, "linesearch_damping=0.7", others=FULL_STEPS),
    option(ANSWER, "linesearch_damping=0.7"),
    option(ANSWER, "linesearch_type=cp linesearch_maxlambda=0.6"),
    option(OR_BETTER, "linesearch_keeplambda max_it=10", **FAILING),
    option(ITERATES, "linesearch_precheck_picard"),
    option(ITERATES, "linesearch_norms=0 convergence_test=skip max_it=2", others=FULL_STEPS),
    option(HANDED, "mf mf_version=1", others=GMRES | {"pc_type": "none"}),
    option(HANDED, "fd", steps=2),
    # DOLFINx's own callbacks cannot do this, under Newton either.
    option(HANDED, "mf_operator", others={"ksp_type": "gmres"}, only="own"),
    option(HANDED, "fd_color", fill_pattern),
    option(HANDED, "npc_side=right", others={"npc_snes_type": "nrichardson"}),
    *(option(HANDED, f"type={kind} max_it=6", only="class") for kind in TYPES),
    *(option(ANSWER, f"type={t}", only="class") for t in PLAIN_NEWTON),
    option(ANSWER, "monitor", prints(" 0 SNES Function norm", once=True)),
    option(ANSWER, "monitor", prints(" 0 SNES Function norm", once=True), load=HARD),
    option(ANSWER, "monitor_short", prints(" 0 SNES Function norm", once=True)),
    option(ANSWER, "monitor_ratio", prints(" 0 SNES Function norm", once=True)),
    option(ANSWER, "monitor_range", prints(" 0 SNES preconditioned resid norm", once=True)),
    *(
        option(ANSWER, f"monitor_{name}", prints("Vec Object"))
        for name in ("solution", "solution_update", "residual")
    ),
    option(ANSWER, "monitor_cancel converged_reason_view_cancel monitor_pause_final", silent),
    option(ANSWER, "converged_reason", says_the_count),
    option(ANSWER, "converged_reason", says_the_count, load=HARD),
    option(ANSWER, "view", prints("SNES Object: (contract_)", once=True)),
    option(ANSWER, "view_pre", prints("SNES Object: (contract_)", once=True)),
    option(ANSWER, "view_solution", prints("Vec Object", once=True)),
    option(ANSWER_OR_HANDED, "linesearch_monitor", prints("Line search"), **FAILING),
    option(ANSWER_OR_HANDED, "test_jacobian", prints("||J - Jfd||"), steps=2),
    option(ANSWER_OR_HANDED, "compare_explicit", prints("Finite difference Jacobian"), steps=1),
]  # fmt: skip

# They draw; or need a DM with fields, an objective or a file; or are more of a family above.
LEFT_OUT = (
    "snes_(monitor_(lg_range|fields?|jacupdate_spectrum|python|ksp)|fd_function|test_function"
    "|linesearch_monitor_solution_update|ksp_ew_.*)"
)


@each_way(ROWS)
def test_snes_option(row, way, model, capfd):
    check(row, way, model, capfd)


@pytest.mark.serial
@pytest.mark.skipif(not (3, 24) <= PETSC <= (3, 25), reason="other versions have other options")
def test_no_option_is_left_out():
    script = (
        "from mpi4py import MPI; import petsc4py; petsc4py.init(['', '-help'])\n"
        "from petsc4py import PETSc; PETSc.SNES().create().setFromOptions()"
    )
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    offered = set(re.findall(r"^\s*-(snes_\w+)", text, re.MULTILINE))
    missing = offered - {name for row in ROWS for name in row.options}
    assert "snes_rtol" in offered
    assert not {name for name in missing if not re.fullmatch(LEFT_OUT, name)}
