"""The plug-in's sparse factor as a PETSc preconditioner."""

from abc import ABC, abstractmethod
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc, tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.configuration import Configuration
from dolfinx_aa.jit.schedule import Schedule
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.direct import DirectSolver
from dolfinx_aa.linear.direct_costs import petsc_cost
from dolfinx_aa.problem.callbacks import read, write

_PACKAGES = "mumps", "superlu_dist", "superlu"  # they pivot, which PETSc's own LU does not
_USUAL_ROW = 15  # entries; this only says when to compile


class FactorContext(ABC):
    """The context of a Python PC that solves with our factor, or else with a PC of PETSc's.

    Attributes:
        is_own: Whether our factor holds the present matrix.
        own_solves: How many it has made.
    """

    def __init__(self) -> None:
        self.is_own = False
        self.own_solves = 0
        self._solver: DirectSolver | None = None

    @abstractmethod
    def _factorise(self, solver: DirectSolver, matrix: Any) -> None:
        """Set the solver up, or raise `Breakdown` on all ranks."""

    @abstractmethod
    def _fallback(self, pc: Any) -> Any:
        """PETSc's direct solver."""

    def setUp(self, pc: Any) -> None:
        """Called by PETSc."""
        self._solver = self._solver or DirectSolver(Collective(pc.comm.tompi4py()))
        self.is_own = False
        libpetsc.call("PCSetFailedReason", pc, 0)
        try:
            with np.errstate(all="ignore"):
                self._factorise(self._solver, pc.getOperators()[1])
            self.is_own = True
        except Breakdown:
            self._solver.release()
            self._set_up_fallback(pc)

    def apply(self, pc: Any, b: Any, x: Any) -> None:
        """Called by PETSc."""
        self._apply(pc, b, x, transpose=False)

    def applyTranspose(self, pc: Any, b: Any, x: Any) -> None:
        """Called by PETSc."""
        self._apply(pc, b, x, transpose=True)

    def destroy(self, pc: Any) -> None:
        """Called by PETSc."""
        self.is_own = False
        if self._solver is not None:
            self._solver.release()

    def view(self, pc: Any, viewer: Any) -> None:
        """Called by PETSc."""
        if viewer.getType() == "ascii":
            whose = "dolfinx_aa's sparse factor" if self.is_own else "PETSc's own factor"
            viewer.printfASCII(f"  direct solver: {whose}\n")

    def _set_up_fallback(self, pc: Any) -> None:
        fallback = self._fallback(pc)
        give_operators(fallback, *pc.getOperators())
        fallback.setReusePreconditioner(False)
        fallback.setUp()
        fallback.setReusePreconditioner(True)  # `pc` says when the next factor is due
        _pass_on_failure(fallback, pc)

    def _apply(self, pc: Any, b: Any, x: Any, transpose: bool) -> None:
        if self.is_own and self._solver is not None:
            try:
                with np.errstate(all="ignore"):
                    write(x, self._solver.solve(read(b), transpose))
                self.own_solves += 1
                return
            except Breakdown:
                self.is_own = False
                self._set_up_fallback(pc)
        fallback = self._fallback(pc)
        (fallback.applyTranspose if transpose else fallback.apply)(b, x)
        _pass_on_failure(fallback, pc)


class Factor(FactorContext):
    """The context of ``-pc_type python -pc_python_type dolfinx_aa.Factor``: a direct solver.

    Where the plug-in's factor does not serve, PETSc's LU does: that of the option
    ``pc_factor_mat_solver_type``, or else MUMPS.

    Args:
        **options: ``fused``, ``own_factor`` and ``reproducible``, as for the solvers. They are
            PETSc options too, under the preconditioner's prefix.

    Attributes:
        is_own: Whether the plug-in's factor holds the present matrix.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._configuration = Configuration(options)
        self._package = next(filter(PETSc.Sys.hasExternalPackage, _PACKAGES), "petsc")
        self._petsc_pc: Any = None
        self._schedule: Schedule | None = None

    def setFromOptions(self, pc: Any) -> None:
        """Called by PETSc."""
        prefix = pc.getOptionsPrefix() or ""
        self._package = PETSc.Options(prefix).getString("pc_factor_mat_solver_type", self._package)
        self._configuration.read_switches(prefix)

    def setUp(self, pc: Any) -> None:
        """Called by PETSc."""
        began = perf_counter()
        self._schedule = schedule = self._schedule or self._new_schedule(pc)
        with schedule:
            schedule.is_due()  # what is missing is asked for at every set-up
            super().setUp(pc)
        schedule.book(perf_counter() - began, 1)

    def reset(self, pc: Any) -> None:
        """Called by PETSc. The plan stays, as the next matrix may well have the same pattern."""
        super().destroy(pc)
        if self._petsc_pc is not None:
            self._petsc_pc.destroy()
        self._petsc_pc = None

    destroy = reset

    def _new_schedule(self, pc: Any) -> Schedule:
        ranks, thresholds = Collective(pc.comm.tompi4py()), tuning.DEFAULT
        schedule = Schedule(ranks, thresholds.compilation, self._configuration.options.reproducible)
        unknowns = max(pc.getOperators()[1].getSize()[0], 1)
        work = Work.expected(unknowns, _USUAL_ROW * unknowns, 2).among(ranks.size)
        seconds = 1e-9 * petsc_cost(work, self._package, is_new_pattern=False)
        schedule.expect(seconds, thresholds.newton.usual_steps, False)
        return schedule

    def _factorise(self, solver: DirectSolver, matrix: Any) -> None:
        options = self._configuration.options
        if not (
            options.fused and options.own_factor and self._schedule and self._schedule.may_load
        ):
            raise Breakdown
        solver.set_up(matrix)
        if self._petsc_pc is not None:  # one factor in memory is enough
            self._petsc_pc.reset()

    def _fallback(self, pc: Any) -> Any:
        if self._petsc_pc is None:
            self._petsc_pc = PETSc.PC().create(pc.comm)
            self._petsc_pc.setOptionsPrefix(pc.getOptionsPrefix())
            self._petsc_pc.setType("lu")
            self._petsc_pc.setFactorSolverType(self._package)
        return self._petsc_pc


def give_operators(pc: Any, matrix: Any, preconditioner: Any) -> None:
    """Set those of a PC that may have been set up for another size. Collective."""
    if has_operators(pc):
        differs = pc.getOperators()[1].getSizes() != preconditioner.getSizes()
        if Collective(pc.comm.tompi4py()).any(differs):
            pc.reset()
    pc.setOperators(matrix, preconditioner)


def has_operators(pc: Any) -> bool:
    """Whether they have been set. To ask for them would create them."""
    return all(libpetsc.get("PCGetOperatorsSet", pc, libpetsc.Flag, libpetsc.Flag))


def _pass_on_failure(source: Any, target: Any) -> None:
    if reason := libpetsc.get("PCGetFailedReason", source, libpetsc.Flag)[0]:
        libpetsc.call("PCSetFailedReason", target, reason)
