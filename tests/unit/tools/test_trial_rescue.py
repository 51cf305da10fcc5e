"""Where Newton fails, the trial says whether ``rescue=True`` would have solved it."""

from pathlib import Path

import dolfinx.fem.petsc
import dolfinx.nls.petsc
import numpy as np
import pytest

from dolfinx_aa.tools import wording
from dolfinx_aa.tools.comparison import comparing_classes
from dolfinx_aa.tools.swapping import swapped
from dolfinx_aa.tools.trial import Trial
from dolfinx_aa.tools.verdict import findings
from support.drivers import LU, needs_snes_problem, newton_problem
from support.hard import ignition

pytestmark = pytest.mark.real


def by_newton_solver(problem):
    solver = dolfinx.nls.petsc.NewtonSolver(
        problem.u.function_space.mesh.comm, newton_problem(problem)
    )
    solver.error_on_nonconvergence, solver.max_it = False, 5
    solver.solve(problem.u)


def by_problem(problem):
    dolfinx.fem.petsc.NonlinearProblem(
        problem.F,
        problem.u,
        bcs=problem.bcs,
        petsc_options_prefix="trial_rescue_",
        petsc_options=LU | {"snes_max_it": 5},
    ).solve()


@pytest.mark.parametrize(
    "solve", [by_newton_solver, pytest.param(by_problem, marks=needs_snes_problem)]
)
def test_it_names_the_method_and_leaves_newtons_failure(solve):
    tried, alone, trial = ignition(), ignition(), Trial(Path(__file__).parent)
    solve(alone)
    with swapped(comparing_classes(trial)):
        solve(tried)
    (site,) = findings(list(trial.sites.values()), 0.0)["sites"]
    assert (site["failures"], site["rescued_by"]) == (1, ["energy descent"])
    assert "would have solved 1 of those, by energy descent" in " ".join(wording.remarks(site))
    np.testing.assert_allclose(tried.u.x.array, alone.u.x.array, rtol=1e-6)
