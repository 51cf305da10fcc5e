"""A kept Jacobian as P, solved to a few digits by FGMRES under the block preconditioner."""

from contextlib import suppress
from functools import partial

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.jit import Deferred, Unsupported
from dolfinx_aa.linalg import memory
from dolfinx_aa.linear.base import Breakdown, LinearSolver, Need, Price, Traits, UnitCosts
from dolfinx_aa.linear.blocks.assembled import AssembledBlocks
from dolfinx_aa.linear.blocks.base import Blocks, is_high
from dolfinx_aa.linear.blocks.matrix_free import MatrixFreeBlocks
from dolfinx_aa.linear.blocks.preconditioner import BlockPreconditioner
from dolfinx_aa.linear.blocks.schur import may_constrain
from dolfinx_aa.linear.blocks.subspaces import Subspace, subspaces_of
from dolfinx_aa.linear.fgmres import Fgmres
from dolfinx_aa.linear.ksp_costs import KspCosts, Quote
from dolfinx_aa.linear.petsc import raise_as_breakdown
from dolfinx_aa.problem.constraints import NO_CONSTRAINTS, Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

# In products with the assembled matrix: the set-up and one iteration. Then iterations for a digit.
_ONE_FIELD, _SEVERAL_FIELDS = Quote(40, 2.5, 3), Quote(60, 3, 5)
_ACTION, _ASSEMBLY = 15, 100  # for a new Jacobian, if its largest block is an action or a matrix
# Earlier solutions. Each costs a product for every Jacobian, which at degree one is half a cycle.
_REMEMBERED = {False: 5, True: 20}
_ACCURACY = 1e-7  # of an action in single precision


class BlockJacobian(LinearSolver):
    """For elements of degree two and more, saddle points and stabilised flow.

    The preconditioner serves for later Jacobians too, until the iterations that its age has added
    would have paid for a new one.
    """

    name = "block jacobian"
    is_iterative = True
    weighs_fields = True
    fills_matrix = False
    error = _ACCURACY
    _limit: int
    _point: Iterate

    def __init__(self) -> None:
        self._spaces: list[Subspace] | None = None
        self._parts: tuple[Blocks, BlockPreconditioner, Fgmres] | None = None
        self._costs = KspCosts()
        self._constraints = NO_CONSTRAINTS
        self._is_set_up = False
        self._is_kept = False
        self._has_worked = False
        self._was_transposed = False
        self._awaits_kernels = False

    def survey(self, jacobian: Linearisation, traits: Traits) -> Traits:
        """A stabilised pressure has a diagonal, and yet no solver on one level suits it."""
        is_stiff = traits.mass_share <= jacobian.problem.tuning.selection.no_mass
        is_saddle_point = is_stiff and _has_pair(self._spaces or [])
        return traits._replace(is_saddle_point=True) if is_saddle_point else traits

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        tuning = problem.tuning
        if costs.unknowns < tuning.multigrid.fewest_unknowns or traits.need is not Need.ANY:
            return None
        if problem.callbacks.is_direct and not costs.has_large_factor(tuning):
            return None
        if self._spaces is None:
            self._spaces = subspaces_of(problem.layout)
        spaces = self._spaces
        if not (_has_pair(spaces) or any(map(is_high, spaces))):
            return None
        expected = (_SEVERAL_FIELDS if spaces[1:] else _ONE_FIELD).times(costs.product)
        set_up, iteration, per_digit = self._costs.quote(expected)
        digit = costs.iteration / tuning.selection.fresh_digits + per_digit * iteration
        if problem.callbacks.is_direct and not self._has_worked:
            digit *= tuning.krylov.untried_penalty
        update = (_ACTION if any(map(is_high, spaces)) else _ASSEMBLY) * costs.product
        if self.fills_matrix:
            update += costs.assembly
        set_up = 0.0 if self._keeps() else set_up
        return Price(update + set_up, digit, iteration, set_up)

    def limit_iterations(self, most: int) -> None:
        self._limit = most

    def set_up(self, jacobian: Linearisation) -> None:
        problem, self._point = jacobian
        has_new_rows = problem.ranks.any(not problem.constraints.has_rows_of(self._constraints))
        self._constraints = problem.constraints
        self._is_kept = self._keeps() and not has_new_rows
        self._is_set_up = False
        blocks, preconditioner, fgmres = self._parts = self._parts or self._build(problem)
        fgmres.earlier.forget_images()
        self.fills_matrix = blocks.fills_matrix
        try:
            if self._is_kept:
                blocks.update(jacobian, with_coarse=False)
                preconditioner.update()
            else:
                preconditioner.destroy()
                blocks.update(jacobian, with_coarse=True)
                memory.give_back()
                preconditioner.set_up(problem)
                self._costs.book_set_up()
        except PETSc.Error as error:
            raise_as_breakdown(error)
        self._is_set_up = True

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        rtol = max(rtol, self.error)
        if self._is_kept:
            with suppress(Breakdown):
                limit = min(self._limit, self._costs.patience(rtol))
                return self._solve(problem, rhs, rtol, limit, transpose)
            self.set_up(Linearisation(problem, self._point))
        return self._solve(problem, rhs, rtol, self._limit, transpose)

    def product(self, jacobian: Linearisation, vector: np.ndarray) -> np.ndarray:
        if self._parts is None or jacobian.problem.has_jacobian_at(jacobian.point.newton_x):
            return jacobian.apply(vector)
        return self._parts[0].product(jacobian, vector)

    def release(self) -> None:
        self._is_set_up = self._is_kept = False
        for part in self._parts or ():
            part.destroy()
        self._parts = None

    destroy = release

    def renew(self) -> None:
        if self._awaits_kernels:
            self._awaits_kernels = False
            self.release()

    def _keeps(self) -> bool:
        return self._is_set_up and not self._costs.is_worn_out

    def _build(self, problem: Problem) -> tuple[Blocks, BlockPreconditioner, Fgmres]:
        forms, spaces = problem.callbacks.forms, self._spaces or []
        blocks: Blocks = AssembledBlocks(spaces)
        if forms and forms.jacobian and problem.layout.may_compile:
            try:
                blocks = MatrixFreeBlocks(spaces, forms.jacobian)
            except Unsupported as refusal:
                self._awaits_kernels = isinstance(refusal, Deferred)
        self._entries = np.concatenate([space.nodes.entries for space in spaces])
        remembered = _REMEMBERED[any(map(is_high, spaces))]
        fgmres = Fgmres(problem.ranks.comm, len(self._entries), remembered)
        return blocks, BlockPreconditioner(blocks), fgmres

    def _solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, limit: int, transpose: bool
    ) -> np.ndarray:
        if self._parts is None or not self._is_set_up:
            raise Breakdown
        _, preconditioner, fgmres = self._parts
        times = partial(preconditioner.times, transpose=transpose)
        inverse = partial(preconditioner.apply, transpose=transpose)
        if transpose != self._was_transposed:
            fgmres.earlier.forget_images()
        self._was_transposed = transpose
        self._is_set_up = False
        scaled = preconditioner.scales * rhs[self._entries]
        found = fgmres.solve(problem, times, inverse, scaled, rtol, limit)
        self._is_set_up = self._has_worked = True
        self._costs.book_solve(fgmres.ksp, self._is_kept)
        solution = np.empty_like(rhs)
        solution[self._entries] = found
        return solution


def _has_pair(spaces: list[Subspace]) -> bool:
    return any(may_constrain(scalar, vector) for scalar in spaces for vector in spaces)
