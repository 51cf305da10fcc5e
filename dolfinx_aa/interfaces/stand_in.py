"""Puts our factor in the place of the script's direct solver, for the length of one solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_aa import compat, libpetsc, tuning
from dolfinx_aa.interfaces.factor_pc import FactorContext, give_operators, has_operators
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.direct import DirectSolver, Part
from dolfinx_aa.linear.direct_costs import petsc_cost, restriction_cost, share_of
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.reach import Reach

_PREFIX = "dolfinx_aa_stand_in_"  # or `vinewtonrsls` would apply the script's pc_type to it
_POSITIVE_DEFINITE_SHIFT = 2  # of MatFactorShiftType: it changes matrices that are regular
_OF_A_PC = "getPC", "pc", "getFactorMatrix"
_FEWEST_AGAINST_PETSC = 1200  # unknowns; unlike a package, PETSc's own LU has no overhead

FindPart = Callable[[Any], Part | None]


class _Context(FactorContext):
    """Chooses between the two factors at each set-up."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.scripts_pc: Any = None
        self.find_part: FindPart | None = None
        self._layout = layout
        self._is_unsymmetric = False

    def _factorise(self, solver: DirectSolver, matrix: Any) -> None:
        reads_half = self.scripts_pc.getType() == "cholesky"
        if not self._layout.may_compile or (reads_half and self._is_unsymmetric):
            raise Breakdown
        part = self.find_part(matrix) if self.find_part else None
        work, overhead = solver.plan(matrix if part is None else part.whole), 0.0
        if part is not None:
            overhead = restriction_cost(work)
            work = share_of(work, matrix.getSize()[0] / part.whole.getSize()[0])
        theirs = petsc_cost(work, self.scripts_pc.getFactorSolverType(), part is not None)
        if theirs < overhead + solver.cost(work):
            raise Breakdown
        solver.set_up(matrix, part)
        self._is_unsymmetric = not solver.is_symmetric
        if reads_half and self._is_unsymmetric:  # the script's steps are then not Newton's
            raise Breakdown

    def _fallback(self, pc: Any) -> Any:
        return self.scripts_pc


class StandIn:
    """A PC that lasts from one solve to the next, as a lagged factor must. All is collective."""

    def __init__(self, layout: Layout) -> None:
        self._context = _Context(layout)
        self._pc = PETSc.PC().createPython(self._context, layout.ranks.comm)
        self._pc.setOptionsPrefix(_PREFIX)

    def __del__(self) -> None:
        if not PETSc.Sys.isFinalized():
            self._pc.destroy()

    @property
    def own_solves(self) -> int:
        """Those in the last block that our factor has made."""
        return self._context.own_solves

    @contextmanager
    def installed(self, ksp: Any, find_part: FindPart | None = None) -> Iterator[None]:
        """Serve a KSP in this block. Afterwards its own PC has the last matrices.

        Args:
            ksp: One for which `may_stand_in` holds.
            find_part: Tells of which matrix the one to factor is a part, if of any.
        """
        context, scripts = self._context, ksp.getPC()
        context.scripts_pc, context.find_part, context.own_solves = scripts, find_part, 0
        if has_operators(scripts):
            give_operators(self._pc, *scripts.getOperators())
        else:  # it is new, or has been reset
            self._pc.reset()
        scripts.setReusePreconditioner(True)  # as the context leaves it
        ksp.setPC(self._pc)
        try:
            yield
        finally:
            context.scripts_pc = context.find_part = None
            ksp.setPC(scripts)
            # A factor that the script's PC holds may be older than the one that ours has kept.
            is_lagging = libpetsc.reuses_set_up(self._pc) and not context.is_own
            scripts.setReusePreconditioner(is_lagging)
            if has_operators(self._pc):
                give_operators(scripts, *self._pc.getOperators())
                ksp.setOperators(*scripts.getOperators())  # or its `setUp` would do nothing


def looks_at_pc(snes: Any) -> bool:
    """Whether code that the SNES calls may ask for the PC or its factor, as for the inertia."""
    hooks = [snes.getMonitor(), snes.getUpdate(), snes.getConvergenceTest()]
    hooks.append(snes.getKSP().getMonitor())
    if not compat.stock_arguments(jacobian := snes.getJacobian()[2], "assemble_jacobian"):
        hooks.append(jacobian)
    return any(hooks) and not Reach(hooks).names.isdisjoint(_OF_A_PC)


def may_stand_in(ksp: Any, layout: Layout) -> bool:
    """Whether a KSP factors the very matrix that it is given, and ours could be quicker."""
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky"):
        return False
    if layout.global_size < tuning.DEFAULT.factor.fewest_unknowns:
        return False
    if layout.ranks.size == 1 and pc.getFactorSolverType() in (None, "petsc"):
        is_on_a_line = any(u.function_space.mesh.topology.dim == 1 for u in layout.functions)
        if is_on_a_line or layout.global_size < _FEWEST_AGAINST_PETSC:
            return False
    (shift,) = libpetsc.get("PCFactorGetShiftType", pc, libpetsc.Flag)
    (is_scaled,) = libpetsc.get("KSPGetDiagonalScale", ksp, libpetsc.Flag)
    return shift != _POSITIVE_DEFINITE_SHIFT and not is_scaled
