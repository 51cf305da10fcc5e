"""The three ways in which a script comes to hold a SNES, for the contract tables."""

import pytest
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat
from support.contract import (
    COMM,
    CONTROL,
    LU,
    Expect,
    assert_contract,
    isolate_options,
    perform,
    priced_as_large,
    set_options,
)

OUR_TYPE = {"snes_type": "python", "snes_python_type": "dolfinx_aa.AndersonSNES"}
PREFIX = "contract_"
PETSC = PETSc.Sys.getVersion()[:2]
Reason = PETSc.SNES.ConvergedReason


def by_class(run, ours, kind=None, more=None):
    model = run.model
    kind = kind or (dolfinx_aa.NonlinearProblem if ours else fem.petsc.NonlinearProblem)
    arguments = {"F": model.F, "u": model.u, "bcs": model.bcs, "J": model.J}
    arguments |= {"petsc_options": LU | run.row.options | (more or {})} | run.row.build(model)
    run.problem = kind(
        arguments.pop("F"), arguments.pop("u"), petsc_options_prefix=PREFIX, **arguments
    )
    run.snes, run.x, run.solve = run.problem.solver, run.problem.x, run.problem.solve


def by_stock_class(run, ours):
    by_class(run, ours, fem.petsc.NonlinearProblem, OUR_TYPE if ours else {})


def by_own_snes(run, ours):
    model = run.model
    assembly, u = model.newton_problem(**run.row.build(model)), model.u
    run.snes = snes = PETSc.SNES().create(model.mesh.comm)
    A, b = fem.petsc.create_matrix(model.J), u.x.petsc_vec.duplicate()
    run.x = x = b.duplicate()
    for item in (A, b, x, snes):
        run.cleanup.callback(item.destroy)

    def residual(snes, x, b):
        model.take(x)
        assembly.F(u.x.petsc_vec, b)

    def solve():
        u.x.petsc_vec.copy(x)
        snes.solve(None, x)
        model.take(x)

    snes.setFunction(residual, b)
    snes.setJacobian(lambda snes, x, A, P: assemble(assembly, model.take(x), A, P), A)
    snes.setOptionsPrefix(PREFIX)
    set_options(run, PREFIX, LU | run.row.options | (OUR_TYPE if ours else {}))
    snes.setFromOptions()
    run.solve = solve


def assemble(assembly, x, A, P):
    assembly.J(x, P)
    if A != P:  # matrix-free
        A.assemble()


def fill_pattern(run):
    """Colouring needs the matrix's entries to exist, and crashes without them."""
    if COMM.size > 1:
        pytest.skip("on several ranks, colouring a DOLFINx matrix crashes under Newton too")
    run.model.newton_problem().J(run.x, run.snes.getJacobian()[0])


WAYS = {"class": by_class, "stock class": by_stock_class, "own": by_own_snes}


def each_way(rows, in_parallel_too=False):
    """Parametrizes a test. To save time, the ways take turns on several ranks."""
    cases = []
    for turn, row in enumerate(rows):
        ways = [way for way in WAYS if row.only in (None, way)]
        ways = [way for way in ways if way == "own" or compat.HAS_SNES_PROBLEM]
        if ways and COMM.size > 1 and not in_parallel_too:
            ways = [ways[turn % len(ways)]]
        cases += [pytest.param(row, w, id=f"{row.name}, {w}".replace(" ", "-")) for w in ways]
    return pytest.mark.parametrize(("row", "way"), cases)


def check(row, way, model, capfd=None):
    def side(ours):
        def start(run):
            run.cleanup.enter_context(priced_as_large(ours and way != "stock class"))
            isolate_options(run, PREFIX)
            WAYS[way](run, ours and not CONTROL)
            snes, norms = run.snes, run.norms
            run.verdict = lambda: (snes.getConvergedReason(), snes.getIterationNumber())
            if row.expect in (Expect.ITERATES, Expect.HANDED):
                snes.setMonitor(lambda snes, iteration, norm: norms.append(norm))

        return perform(row, model, start, capfd)

    try:
        stock = side(ours=False)
    except (AttributeError, TypeError, PETSc.Error) as error:
        if PETSC >= (3, 24):
            raise
        pytest.skip(f"PETSc {PETSC} lacks this: {error}")
    assert_contract(row, stock, side(ours=True))
