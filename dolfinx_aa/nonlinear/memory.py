"""What lasts from one solve to the next."""

import os
from dataclasses import dataclass
from typing import Any

from dolfinx_aa import machine
from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linear import CANDIDATES
from dolfinx_aa.linear.base import LinearSolver
from dolfinx_aa.linear.mass import ConsistentMass, FormOperator, LumpedMass
from dolfinx_aa.linear.petsc import FormMatrix
from dolfinx_aa.nonlinear.adjoint import Adjoint
from dolfinx_aa.nonlinear.audit import Audit
from dolfinx_aa.nonlinear.batch import Batch
from dolfinx_aa.nonlinear.checks.newton_count import NewtonCount
from dolfinx_aa.nonlinear.checks.rounding import RoundingError
from dolfinx_aa.nonlinear.checks.unstable_front import FrontWatch
from dolfinx_aa.nonlinear.predictor import Predictor
from dolfinx_aa.options import Options
from dolfinx_aa.policy.selector import Selector
from dolfinx_aa.policy.trend import Trend
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.validation import compile_on

_DEPTH_FACTORS = {"auto": 1, "jacobian": 2}  # see `tuning.Acceleration.depth`
_PINNED_FACTOR = 5


@dataclass(frozen=True)
class Memory:
    """Each part alone writes its own state.

    Attributes:
        pinned: The mass matrix or the form that the user has chosen as P, if any.
        norm: The user's norm for increments, if any.
    """

    options: Options
    selector: Selector
    trend: Trend
    predictor: Predictor
    anderson: Anderson
    rounding: RoundingError
    count: NewtonCount
    fronts: FrontWatch
    audit: Audit
    adjoint: Adjoint
    batch: Batch
    pinned: LinearSolver | None
    norm: FormMatrix | None

    @classmethod
    def new(cls, problem: Problem, options: Options, petsc_options: dict[str, Any]) -> "Memory":
        """For a first solve. ``petsc_options`` are for the solver of a pinned operator."""
        layout, tuning = problem.layout, problem.tuning
        candidates = [kind() for kind in CANDIDATES if options.own_factor or not kind.is_own_factor]
        selector = Selector(problem, candidates, may_time=not options.reproducible)
        return cls(
            options,
            selector,
            Trend(tuning),
            Predictor(layout, tuning, options.predictor),
            Anderson(_depth(problem, options), layout.ranks.sum, options.alternation),
            RoundingError(layout, tuning),
            NewtonCount(tuning),
            FrontWatch(),
            Audit(problem, selector),
            Adjoint(),
            Batch(),
            _pinned(problem, options, petsc_options),
            None if options.norm is None else _matrix(problem, "norm", options.norm),
        )

    def renew(self, problem: Problem) -> None:
        """More has been compiled."""
        self.selector.renew(problem)
        self.batch.renew()

    def destroy(self) -> None:
        """Free PETSc objects. Collective."""
        for part in (self.selector, self.pinned, self.norm):
            if part is not None:
                part.destroy()


def _pinned(
    problem: Problem, options: Options, petsc_options: dict[str, Any]
) -> LinearSolver | None:
    if options.operator == "lumped":
        return LumpedMass()
    if options.operator == "mass":
        return ConsistentMass(problem, petsc_options)
    if options.operator == "form":
        return FormOperator(problem, _matrix(problem, "implicit", options.implicit), petsc_options)
    return None


def _matrix(problem: Problem, name: str, form: Any) -> FormMatrix:
    spaces = [u.function_space for u in problem.layout.functions]
    return FormMatrix(problem.ranks, compile_on(name, form, spaces))


def _depth(problem: Problem, options: Options) -> int:
    """The depth, capped so that a full window takes at most half of this rank's share of memory."""
    layout, ranks, usual = problem.layout, problem.ranks, problem.tuning.acceleration.depth
    depth = options.depth
    if depth is None:
        depth = usual * _DEPTH_FACTORS.get(options.operator, _PINNED_FACTOR)
    depth = min(depth, options.max_sub_it, layout.global_size)
    if depth <= usual * _PINNED_FACTOR:
        return depth
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    memory = min(installed, machine.free_bytes()) / ranks.on_this_node()
    column_bytes = 2.5 * max(layout.size, 1) * layout.dtype.itemsize
    fits = max(int(-ranks.max(-0.5 * memory / column_bytes)), 1)
    if fits < depth:
        ranks.warn(
            f"depth={depth} would not fit in memory, so it is capped at {fits}. "
            "Use more nodes for a deeper window.",
            RuntimeWarning,
        )
    return min(depth, fits)
