"""NonlinearProblem and AndersonSNES."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat
from dolfinx_aa.petsc_options import petsc_options_set
from support import problems
from support.drivers import (
    LU,
    HandWritten,
    assert_same_answer,
    march,
    needs_snes_problem,
    reference,
    snes_problem_for,
)
from support.problems import blocked_flow

PREFIXES = itertools.count()
TIGHT = {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_error_if_not_converged": True, **LU}


def both(build, steps=3, **keywords):
    """Solve with DOLFINx's class and with ours; return our problem."""
    unknowns = []
    for kind in (petsc.NonlinearProblem, dolfinx_aa.NonlinearProblem):
        F, functions, old, more = build()
        prefix = f"both_{next(PREFIXES)}_"  # DOLFINx's class leaves its options behind
        problem = kind(
            F,
            functions,
            petsc_options_prefix=prefix,
            **{"petsc_options": TIGHT, **more, **keywords},
        )
        functions = functions if isinstance(functions, list) else [functions]
        for _ in range(steps):
            problem.solve()
            old.x.array[:] = functions[0].x.array
        unknowns.append(functions)
    for theirs, ours in zip(*unknowns, strict=True):
        assert_same_answer(ours, theirs)
    return problem


def blocked_species():
    domain = problems.square(6)
    V, Q = fem.functionspace(domain, ("P", 1)), fem.functionspace(domain, ("P", 2))
    (a, an, v), (b, bn, q) = problems.states(V, problems.bump), problems.states(Q, problems.bump)
    F = [
        (
            ufl.inner(new - old + 1e-2 * a * b, test)
            + 1e-4 * ufl.inner(ufl.grad(new), ufl.grad(test))
        )
        * ufl.dx
        for new, old, test in ((a, an, v), (b, bn, q))
    ]
    return F, [a, b], an, {}


@needs_snes_problem
@pytest.mark.parametrize("kind", [None, "mpi", "nest"])
@pytest.mark.parametrize("build", [blocked_flow, blocked_species])
def test_blocked_and_nest_forms(build, kind, large, dear_jacobians):
    result = both(build, kind=kind).result
    assert result.evaluator == ("fused" if PETSc.ScalarType == np.float64 else "stock")
    assert "newton" not in result.operators


@needs_snes_problem
@pytest.mark.real
@pytest.mark.parametrize(("kind", "operator"), [("mpi", "factored jacobian"), ("nest", "jacobian")])
def test_a_blocked_matrix_is_factored_and_a_nest_is_left_to_petsc(kind, operator):
    assert both(lambda: blocked_flow(16), kind=kind).result.operator == operator


@needs_snes_problem
@pytest.mark.parametrize("implicit", ["mass", "lumped"])
def test_blocked_mass(implicit):
    F, functions, _, _ = blocked_species()
    problem = dolfinx_aa.NonlinearProblem(
        F, functions, petsc_options_prefix="b_", implicit=implicit
    )
    problem.solve()
    stock_F, expected, _, _ = blocked_species()
    petsc.NonlinearProblem(
        stock_F, expected, petsc_options_prefix="stock_", petsc_options=TIGHT
    ).solve()
    for ours, theirs in zip(functions, expected, strict=True):
        assert_same_answer(ours, theirs)


@needs_snes_problem
def test_nest_with_a_field_split_preconditioner():
    def build():
        F, (u, p), un, more = blocked_flow()
        J = fem.forms.derivative_block(F, [u, p])
        Q = p.function_space
        pressure_mass = ufl.inner(ufl.TrialFunction(Q), ufl.TestFunction(Q)) * ufl.dx
        return F, [u, p], un, {**more, "J": J, "P": [[J[0][0], None], [None, pressure_mass]]}

    options = {
        "snes_rtol": 1e-10,
        "snes_atol": 1e-11,
        "ksp_rtol": 1e-8,
        "ksp_type": "gmres",
        "ksp_gmres_restart": 300,
        "pc_type": "fieldsplit",
        "snes_linesearch_type": "none",
    }
    assert both(build, kind="nest", petsc_options=options).solver.getConvergedReason() > 0


@needs_snes_problem
@pytest.mark.real
def test_the_users_field_split_does_no_more_work_than_under_newton():
    options = {"snes_rtol": 1e-8, "ksp_type": "fgmres", "ksp_rtol": 1e-3, "ksp_gmres_restart": 200}
    options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {"pc_fieldsplit_schur_precondition": "a11"}
    for split, kind in (("u_0", "hypre"), ("p_1", "jacobi")):
        options |= {f"fieldsplit_{split}_ksp_type": "preonly", f"fieldsplit_{split}_pc_type": kind}
    work = []
    for kind in (petsc.NonlinearProblem, dolfinx_aa.NonlinearProblem):
        F, (u, p), un, more = blocked_flow(8)
        u.name, p.name = "u", "p"
        J = fem.forms.derivative_block(F, [u, p])
        Q = p.function_space
        pressure_mass = ufl.inner(ufl.TrialFunction(Q), ufl.TestFunction(Q)) * ufl.dx
        more |= {"J": J, "P": [[J[0][0], None], [None, pressure_mass]], "petsc_options": options}
        prefix = f"work_{next(PREFIXES)}_"
        problem = kind(F, [u, p], kind="nest", petsc_options_prefix=prefix, **more)
        work.append(0)
        for _ in range(4):
            problem.solve()
            un.x.array[:] = u.x.array
            assert problem.solver.getConvergedReason() > 0
            work[-1] += problem.solver.getLinearSolveIterations()
    assert 0 < work[1] <= 1.1 * work[0], work


@needs_snes_problem
def test_entity_maps():
    def build():
        problem = problems.diffusion()
        domain = problem.u.function_space.mesh
        cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
        part, entity_map = mesh.create_submesh(domain, 2, cells)[:2]
        source = fem.Function(fem.functionspace(part, ("P", 1)))
        source.x.array[:] = 5.0
        measure = ufl.dx(
            1, domain=domain, subdomain_data=mesh.meshtags(domain, 2, np.sort(cells), 1)
        )
        F = problem.F - ufl.inner(source, problem.F.arguments()[0]) * measure
        return F, problem.u, problem.history[0], {"bcs": problem.bcs, "entity_maps": [entity_map]}

    note = both(build).result.evaluator_note
    assert not note if PETSc.ScalarType == np.float64 else "complex" in note


@needs_snes_problem
def test_monitors_counts_and_view(tmp_path):
    problem = problems.diffusion(1e-4)
    nonlinear, seen = snes_problem_for(problem, {"depth": 5}), []
    snes = nonlinear.solver
    snes.setMonitor(lambda _, iteration, norm: seen.append((iteration, norm)))
    nonlinear.solve()
    assert isinstance(snes, PETSc.SNES)
    assert seen == list(enumerate(nonlinear.result.residual_norms))
    assert snes.getIterationNumber() == nonlinear.result.newton_iterations < len(seen)
    assert snes.getFunctionNorm() == seen[-1][1]
    path = MPI.COMM_WORLD.bcast(tmp_path / "view.txt")
    viewer = PETSc.Viewer().createASCII(str(path))
    snes.view(viewer)
    viewer.destroy()
    MPI.COMM_WORLD.barrier()
    assert all(
        text in path.read_text() for text in ("depth=5", "last resort: newtonls", "Converged")
    )


@needs_snes_problem
def test_users_convergence_test():
    problem = problems.diffusion()
    nonlinear, iterations = snes_problem_for(problem, {"snes_rtol": 0.1}), []

    def test(snes, iteration, norms):
        iterations.append(iteration)
        return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS if norms[2] < 1e-10 else 0

    nonlinear.solver.setConvergenceTest(test)
    march(problem, nonlinear.solve)
    assert iterations.count(0) == problem.steps
    assert nonlinear.solver.getConvergedReason() == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS
    assert_same_answer(problem.u, reference(problems.diffusion))


@needs_snes_problem
@pytest.mark.parametrize("forced", [False, True])
def test_force_iteration(forced):
    nonlinear = snes_problem_for(
        problems.diffusion(), {"snes_atol": 1e3, "snes_force_iteration": forced}
    )
    nonlinear.solve()
    assert nonlinear.solver.getIterationNumber() == forced


def arctangent(level=0.0):
    """Newton's full steps diverge from here. Beyond a level of π/2 there is no root."""
    V = fem.functionspace(problems.square(3), ("P", 1))
    u, v = problems.states(V, lambda x: 4 + x[0], 1)
    return problems.Problem(
        ufl.inner(ufl.atan(u - 1) - problems.constant(V.mesh, level), v) * ufl.dx, u, steps=1
    )


@needs_snes_problem
@pytest.mark.real
@pytest.mark.parametrize("way", ["options", "calls"])
def test_the_users_line_search_shortens_newtons_steps(way):
    problem = arctangent()
    nonlinear = snes_problem_for(
        problem, {"snes_linesearch_type": "bt"} if way == "options" else {}
    )
    if way == "calls":
        nonlinear.solve()
        assert nonlinear.solver.getIterationNumber() == nonlinear.solver.max_it  # Newton fails
        problem.u.interpolate(lambda x: 4 + x[0])
        nonlinear.solver.setType("newtonls")
        nonlinear.solver.getLineSearch().setType("bt")
    nonlinear.solve()
    assert nonlinear.result.converged and "newton" in nonlinear.result.operators
    assert nonlinear.solver.getIterationNumber() < 12
    np.testing.assert_allclose(problem.u.x.array, 1, atol=1e-8)


@needs_snes_problem
@pytest.mark.real
def test_error_if_not_converged():
    problem = arctangent(2.0)
    before = problem.u.x.array.copy()
    nonlinear = snes_problem_for(problem, {"snes_error_if_not_converged": True})
    with pytest.raises(PETSc.Error, match="a better first guess") as caught:
        nonlinear.solve()
    assert isinstance(caught.value, dolfinx_aa.ConvergenceError)
    assert nonlinear.solver.getConvergedReason() < 0
    assert np.array_equal(problem.u.x.array, before)


@needs_snes_problem
@pytest.mark.real
@pytest.mark.parametrize("options", [{}, {"snes_type": "vinewtonrsls"}])
def test_bounds_go_to_petsc_with_a_notice(options, recwarn):
    problem = problems.steady()
    nonlinear = snes_problem_for(problem, {**options, "snes_max_it": 50})
    lower, upper = nonlinear.x.duplicate(), nonlinear.x.duplicate()
    lower.set(0.0)
    upper.set(1.0)
    nonlinear.solver.setVariableBounds(lower, upper)
    nonlinear.solve()
    assert nonlinear.result.converged
    assert MPI.COMM_WORLD.allreduce(problem.u.x.array.max(), MPI.MAX) == pytest.approx(1)
    assert MPI.COMM_WORLD.bcast(any("bounds" in str(warning.message) for warning in recwarn))


@pytest.mark.real
def test_an_owned_snes_has_newtons_line_search():
    problem = arctangent()
    own, u = HandWritten(problem), problem.u
    snes = PETSc.SNES().create(MPI.COMM_WORLD)
    snes.setFunction(
        lambda _, x, b: (own.form(x), own.F(x, b)), compat.create_vector(own._residual)
    )
    snes.setJacobian(lambda _, x, A, P: own.J(x, A), petsc.create_matrix(own._jacobian))
    snes.setType("python")
    snes.setPythonContext(dolfinx_aa.AndersonSNES())
    snes.solve(None, u.x.petsc_vec)
    assert snes.getConvergedReason() > 0 and "newton" in snes.getPythonContext().result.operators
    np.testing.assert_allclose(u.x.array, 1, atol=1e-8)
    snes.destroy()


@pytest.mark.parametrize("implicit", ["auto", "lumped"])
def test_a_code_that_owns_its_snes(implicit):
    problem = problems.moving_boundary_values()
    own, u = HandWritten(problem), problem.u

    def load(x):
        x.copy(u.x.petsc_vec)
        u.x.scatter_forward()
        return u.x.petsc_vec

    snes = PETSc.SNES().create(MPI.COMM_WORLD)
    snes.setOptionsPrefix("own_")
    snes.setFunction(lambda _, x, b: own.F(load(x), b), compat.create_vector(own._residual))
    snes.setJacobian(lambda _, x, A, P: own.J(load(x), A), petsc.create_matrix(own._jacobian))
    entries = {"snes_type": "python", "snes_python_type": "dolfinx_aa.AndersonSNES", **LU}
    with petsc_options_set({f"own_{k}": v for k, v in {**entries, "implicit": implicit}.items()}):
        snes.setFromOptions()
    if implicit == "lumped":
        snes.getPythonContext().setUnknown(u)
    x = u.x.petsc_vec.copy()
    march(problem, lambda: snes.solve(None, x))
    assert snes.getConvergedReason() > 0
    assert implicit in ("auto", snes.getPythonContext().result.operator)
    assert_same_answer(u, reference(problems.moving_boundary_values))
    snes.destroy()
