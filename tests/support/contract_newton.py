"""A NewtonSolver, or its replacement, for the contract tables."""

from dolfinx.nls.petsc import NewtonSolver

import dolfinx_aa
from support.contract import (
    COMM,
    CONTROL,
    assert_contract,
    isolate_options,
    perform,
    priced_as_large,
)


def check_newton(row, model, priced=True):
    def side(ours):
        def start(run):
            run.cleanup.enter_context(priced_as_large(ours and priced))
            isolate_options(run, "nls_solve_")
            kind = dolfinx_aa.AndersonImplicitizedSolver if ours and not CONTROL else NewtonSolver
            run.assembly = model.newton_problem(**row.build(model))
            run.solver = kind(COMM, run.assembly)
            for name, value in row.options.items():
                setattr(run.solver, name, value)

            def solve():
                count, converged = run.solver.solve(model.u)
                run.verdict = lambda: (int(converged), count)

            run.solve = solve

        return perform(row, model, start)

    assert_contract(row, side(ours=False), side(ours=True))
