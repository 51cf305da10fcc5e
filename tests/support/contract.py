"""Runs one row of a contract table with DOLFINx's solver and with ours, and compares the two.

With CONTRACT_CONTROL=1 in the environment, both sides are DOLFINx's, which tests the tables.
"""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from enum import Enum
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_aa import compat

COMM = MPI.COMM_WORLD
CONTROL = os.environ.get("CONTRACT_CONTROL") == "1"
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GMRES = {"ksp_type": "gmres", "pc_type": "jacobi"}
MATRIX_FREE = {"snes_mf": None, "ksp_type": "gmres", "pc_type": "none"}
HARD = 3000.0  # a load under which a full Newton step overshoots by far


class Expect(Enum):
    ANSWER = "Newton's answer, its verdict and its count within one, with no warning"
    ANSWER_OR_HANDED = "Newton's answer and its verdict, with one warning at most"
    ITERATES = "Newton's own iterates, count and reason, with one warning at most"
    HANDED = "the same, with exactly one warning"
    OR_BETTER = "Newton's own ending, or a true root"
    RAISES = "the same exception, or the callback's own where PETSc would wrap it"


class Boom(Exception):
    """Raised by a script's callback."""


def boom(*_):
    raise Boom


@dataclass(frozen=True)
class Row:
    """What a script does, and what it may rely on.

    Attributes:
        setup: Is given the run before its first solve. It may return a function that is called
            after each solve and returns a dictionary of observations. Those that are booleans
            must be true, and the others must be the same on both sides.
        options: PETSc options, or attributes of a NewtonSolver.
        build: Other arguments for the solver's constructor, as a function of the model.
        only: The one way to hold a SNES in which the row makes sense, if not in all.
    """

    name: str
    expect: Expect
    setup: Callable = lambda run: None
    options: dict = field(default_factory=dict)
    load: float = 30.0
    steps: int = 3
    build: Callable = lambda model: {}
    only: str | None = None


class Model:
    """Backward Euler for u' = Δu - 5u³ + load, which minimises an energy. It is compiled once."""

    def __init__(self):
        self.mesh = mesh.create_unit_square(COMM, 6, 6)
        self.V = V = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.load, self.dx = fem.Constant(self.mesh, 0.0), ufl.dx(domain=self.mesh, degree=4)
        u, dx = self.u, self.dx
        energy = 5 * (u - self.old) ** 2 + ufl.grad(u) ** 2 / 2 + 1.25 * u**4 - self.load * u
        self.ufl_energy, self.ufl_F = energy * dx, ufl.derivative(energy * dx, u, v)
        self.F, self.J = fem.form(self.ufl_F), fem.form(ufl.derivative(self.ufl_F, u))
        w = ufl.TrialFunction(V)
        self.picard = fem.form(((10 + 9 * u**2) * w * v + ufl.dot(ufl.grad(w), ufl.grad(v))) * dx)
        edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(0.0, edge, V)]
        self._assembly = self.newton_problem()

    def newton_problem(self, kind=compat.NewtonProblem, **changes):
        return kind(**{"F": self.F, "u": self.u, "bcs": self.bcs, "J": self.J} | changes)

    def take(self, x):
        """Copy a PETSc vector into u."""
        x.copy(self.u.x.petsc_vec)
        self.u.x.scatter_forward()
        return self.u.x.petsc_vec

    def residual(self, x=None):
        """‖F‖ at x, or at u, from the stock assembler."""
        kept, b = self.u.x.array.copy(), self.u.copy()
        self._assembly.F(self.u.x.petsc_vec if x is None else self.take(x), b.x.petsc_vec)
        self.u.x.array[:] = kept
        return b.x.petsc_vec.norm()


def form_without_u(model):
    """The form holds only quadrature values, as with an external constitutive law."""
    element = basix.ufl.quadrature_element("triangle", (3,), degree=2)
    values, u = fem.Function(fem.functionspace(model.mesh, element)), model.u
    law = ufl.as_vector([10 * (u - model.old) + 5 * u**3, u.dx(0), u.dx(1)])
    expression = fem.Expression(law, element.custom_quadrature()[0])
    model.refresh = lambda: values.interpolate(expression)
    v, dx = ufl.TestFunction(model.V), model.dx(degree=2)
    test = ufl.as_vector([v, v.dx(0), v.dx(1)])
    F = (ufl.dot(values, test) - model.load * v) * dx
    return {"F": F, "J": ufl.derivative(ufl.dot(law, test) * dx, u)}


def near(a, b):
    """Whether two norms of a residual agree, up to rounding in its assembly."""
    return bool(np.allclose(a, b, rtol=1e-5, atol=1e-11))


def priced_as_large(wanted):
    """Without it, so small a problem might never leave Newton's own iteration."""
    if not wanted or CONTROL:
        return nullcontext()
    from benchmarks.agreement.prices import priced_as_large_3d

    return priced_as_large_3d()


def set_options(run, prefix, options):
    """Put options in the database until the run ends."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
        run.cleanup.callback(database.delValue, name)


def isolate_options(run, prefix):
    """Both stock classes leave options in the database, where the next solver would find them."""

    def forget():
        database = PETSc.Options()
        for key in database.getAll():
            if key.startswith(prefix):
                del database[key]

    forget()
    run.cleanup.callback(forget)


def perform(row, model, start, capfd=None):
    """Take the row's steps with the solver that ``start(run)`` builds.

    ``start`` sets ``run.solve()``, and ``run.verdict()``, which gives the reason and the count.
    It appends the residual norms to ``run.norms``, if the row is about iterates.
    """
    model.u.x.array[:], model.load.value = 0.0, row.load
    run = SimpleNamespace(row=row, model=model, norms=[], step=0, printed="")
    steps = []
    with warnings.catch_warnings(record=True) as caught, ExitStack() as run.cleanup:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        start(run)
        observe = row.setup(run)
        for run.step in range(row.steps):
            model.old.x.array[:] = model.u.x.array
            run.norms.clear()
            run.first_residual, error = model.residual(), None
            try:
                run.solve()
            except (Boom, RuntimeError) as raised:
                if row.expect not in (Expect.RAISES, Expect.OR_BETTER):
                    raise
                error = (type(raised), getattr(raised, "ierr", None), _comes_from_boom(raised))
            run.printed = COMM.bcast(capfd.readouterr().out) if capfd else ""
            reason, count = (None, None) if error else run.verdict()
            step = SimpleNamespace(error=error, reason=reason, count=count, norms=list(run.norms))
            step.u = np.concatenate(COMM.allgather(model.u.x.array))
            step.is_root = model.residual() < 2e-8 * run.first_residual
            step.seen = observe() if callable(observe) else {}
            steps.append(step)
    vars(run).clear()  # solvers go now, on all ranks together
    return steps, [str(warning.message) for warning in caught]


def _comes_from_boom(error):
    return error is not None and (
        isinstance(error, Boom) or _comes_from_boom(error.__cause__ or error.__context__)
    )


def assert_contract(row, stock, ours):
    """Every rank asserts on the same values, so that all fail together."""
    (expected, stock_warnings), (found, our_warnings) = stock, ours
    first, *others = COMM.allgather(our_warnings)
    assert not stock_warnings, f"the row is wrong: Newton warns {stock_warnings}"
    assert not any(others), f"only rank 0 may warn: {others}"
    allowed = {Expect.ANSWER: [0], Expect.HANDED: [0 if CONTROL else 1]}.get(row.expect, [0, 1])
    assert len(first) in allowed, f"warnings: {first}, but expected {row.expect.value}"
    assert all("dolfinx_aa" in message for message in first), f"a stray warning: {first}"
    for index, (newton, step) in enumerate(zip(expected, found, strict=True)):
        fault = _fault(row.expect, newton, step)
        assert not fault, f"{fault} in step {index}. Expected: {row.expect.value}.\n" + "\n".join(
            f"{who}: error {s.error}, reason {s.reason}, count {s.count}, norms {s.norms}"
            for who, s in (("Newton", newton), ("ours", step))
        )
        for wanted, seen in COMM.allgather((newton.seen, step.seen)):
            for name, value in wanted.items():
                if isinstance(value, bool | np.bool_):
                    assert value, f"the row is wrong: not even Newton has '{name}'"
                assert seen[name] == pytest.approx(value, rel=1e-5, abs=1e-11), (
                    f"'{name}' in step {index}: {seen[name]}, but Newton has {value}"
                )


def _fault(expect, newton, ours):
    """What breaks the expectation in one step, if anything."""

    def other_u(tolerance):
        return not np.abs(ours.u - newton.u).max() <= tolerance * np.abs(newton.u).max()

    if expect is Expect.OR_BETTER and not ours.error and ours.reason > 0 and ours.is_root:
        return None
    if expect is Expect.RAISES and not newton.error:
        return "the row is wrong: Newton does not raise"
    if newton.error and ours.error:
        (kind, code, has_cause), (our_kind, our_code, shows_cause) = newton.error, ours.error
        is_alike = our_kind is Boom or (issubclass(our_kind, kind) and code in (None, our_code))
        return None if is_alike and shows_cause == has_cause else "another exception"
    if newton.error or ours.error:
        return "an exception on one side only"
    if expect in (Expect.ANSWER, Expect.ANSWER_OR_HANDED):
        faults = {
            "the row is wrong: Newton does not converge": newton.reason <= 0,
            "no convergence": ours.reason <= 0,
            "another answer": other_u(1e-6),
            "another count": expect is Expect.ANSWER and abs(ours.count - newton.count) > 1,
        }
    elif expect is Expect.OR_BETTER:
        faults = {
            "another reason": ours.reason != newton.reason,
            "false convergence": ours.reason > 0 and other_u(1e-5),
        }
    else:
        floor = 1e-7 * max(newton.norms, default=0)
        faults = {
            "another reason": ours.reason != newton.reason,
            "another count": ours.count != newton.count,
            "another answer": other_u(1e-8),
            "other iterates": len(ours.norms) != len(newton.norms)
            or not np.allclose(ours.norms, newton.norms, 1e-4, floor),
        }
    return next((name for name, found in faults.items() if found), None)


def table(rows):
    return pytest.mark.parametrize("row", rows, ids=lambda row: row.name.replace(" ", "-"))
