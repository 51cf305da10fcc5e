"""What counts as disagreeing with Newton, in one step and over a run."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from .problem import EPS, Problem
from .reference import Reference, Root
from .solvers import Outcome, Settings, Solve

SAME_ROOT = 1e-4  # of a field's change in the step; both roots are known to rounding error
SLACK = 2.0  # on a tolerance, for norms that are summed or estimated in another way
TIMES_NEWTON = 10.0  # an error up to this many times Newton's own is never a fault
RUN_ERROR = 1e-6  # of a field's change over the run,
TIGHT = 1e-8  # at this tolerance or a tighter one
PERTURBATIONS = 8


class Verdict(Enum):
    """How a step or a run went. Newton is chaotic where rounding changes its outcome."""

    AGREES = "agrees"
    FALSE_CONVERGENCE = "false convergence"
    OTHER_ROOT = "other root"
    FAILED = "failed"
    FAILED_WHERE_LUCKY = "failed, Newton lucky"  # it converges, but not after every perturbation
    INACCURATE = "inaccurate"
    CHAOTIC = "Newton chaotic"
    AS_FALSE = "as false as Newton"  # an inexact solver stalls, and we take the script's very steps
    BOTH_FAILED = "both failed"
    ONLY_NEWTON_FAILED = "only Newton failed"


VIOLATIONS = (
    Verdict.FALSE_CONVERGENCE,
    Verdict.OTHER_ROOT,
    Verdict.FAILED,
    Verdict.FAILED_WHERE_LUCKY,
    Verdict.INACCURATE,
)


def perturbed(problem: Problem, u: np.ndarray, seed: int) -> np.ndarray:
    """u with each entry changed in its last bits."""
    noise = np.random.default_rng([seed, problem.comm.rank]).uniform(-2, 2, len(u))
    problem.u.x.array[:] = u * (1 + EPS * noise)
    problem.u.x.scatter_forward()
    return problem.u.x.array.copy()


@dataclass(frozen=True)
class Judge:
    """Judges the problem's present step. ``newton`` is the stock solver with these settings."""

    problem: Problem
    settings: Settings
    reference: Reference
    newton: Solve

    def verdict(self, incoming: np.ndarray, ours: Outcome, stock: Outcome) -> Verdict:
        """Compare two solves from the same first guess."""
        root = self._root_of(stock)
        if not ours.converged:
            # The critical-point line search can report success far from any root.
            if root is None or not self._meets_tolerance(incoming, stock.u, root):
                return Verdict.BOTH_FAILED
            moves, fails = self._sensitivity(incoming, root)
            if moves:
                return Verdict.CHAOTIC
            return Verdict.FAILED_WHERE_LUCKY if fails else Verdict.FAILED
        is_at_root = root is not None and self._same(incoming, root, Root(ours.u, root.uncertainty))
        our_root = root if is_at_root else self._root_of(ours)
        if not (
            self._meets_tolerance(incoming, ours.u, our_root)
            or self._is_as_close(ours, our_root, stock, root)
        ):
            gap = self.problem.largest(ours.u - stock.u).max()
            is_scripts = stock.converged and gap <= self.problem.rounding(stock.u)
            if is_scripts and self.settings.inexact:
                return Verdict.AS_FALSE
            return Verdict.FALSE_CONVERGENCE
        if root is None:
            return Verdict.ONLY_NEWTON_FAILED
        if our_root is not None and self._same(incoming, root, our_root):
            return Verdict.AGREES
        return Verdict.CHAOTIC if any(self._sensitivity(incoming, root)) else Verdict.OTHER_ROOT

    def _root_of(self, outcome: Outcome) -> Root | None:
        return self.reference.root_near(outcome.u) if outcome.converged else None

    def _same(self, incoming: np.ndarray, one: Root, other: Root) -> bool:
        largest = self.problem.largest
        allowed = SAME_ROOT * largest(one.u - incoming) + one.uncertainty + other.uncertainty
        return bool((largest(one.u - other.u) <= allowed).all())

    def _sensitivity(self, incoming: np.ndarray, root: Root) -> tuple[bool, bool]:
        """Whether rounding in the first guess can send Newton to another root; or make it fail."""
        fails = False
        for seed in range(PERTURBATIONS):
            found = self._root_of(self.newton(perturbed(self.problem, incoming, seed)))
            if found is not None and not self._same(incoming, root, found):
                return True, fails
            fails |= found is None
        return False, fails

    def _meets_tolerance(self, incoming: np.ndarray, u: np.ndarray, root: Root | None) -> bool:
        """The script's own test, on the true residual or on the true distance to a root."""
        s, norm, reference = self.settings, self.problem.norm, self.reference
        is_snes = s.way != "NewtonSolver"
        # NewtonSolver's tolerances, on the residual too, are relative to its first increment.
        first = 0.0 if is_snes else np.nan_to_num(norm(reference.newton_step(incoming)))
        if s.criterion != "increment":
            allowed = max(s.atol, s.rtol * max(reference.residual(incoming), first))
            if reference.residual(u) <= SLACK * allowed:
                return True
        if root is None or s.criterion not in ("increment", "either"):
            return False
        allowed = s.rtol * norm(u) if is_snes else max(s.atol, s.rtol * first)
        return norm(u - root.u) <= SLACK * allowed

    def _is_as_close(
        self, ours: Outcome, our_root: Root | None, stock: Outcome, root: Root | None
    ) -> bool:
        """Whether every field is at rounding error, or about as near its root as Newton's."""
        if our_root is None:
            return False
        largest = self.problem.largest
        newtons = 0.0 if root is None else TIMES_NEWTON * largest(stock.u - root.u)
        return bool((largest(ours.u - our_root.u) <= newtons + our_root.uncertainty).all())


def run_error(problem: Problem, run: list[np.ndarray], roots: list[Root]) -> np.ndarray:
    """Each field's largest error in any step of a run, in its unit."""
    return np.max([problem.largest(u - r.u) for u, r in zip(run, roots, strict=False)], axis=0)


def allowed_error(
    problem: Problem, initial: np.ndarray, roots: list[Root], newtons: np.ndarray, exact: bool
) -> np.ndarray:
    """The most that `run_error` may be, given Newton's own. If Newton is exact, so must we be."""
    change = np.max([problem.largest(root.u - initial) for root in roots], axis=0)
    rounding = np.max([root.uncertainty for root in roots], axis=0)
    return np.max([(0 if exact else RUN_ERROR) * change, TIMES_NEWTON * newtons, rounding], axis=0)
