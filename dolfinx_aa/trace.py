"""The record of the way that a solve took. docs/method.md has the diagram."""

from enum import Enum, auto
from typing import NamedTuple


class _Name(Enum):
    __hash__ = object.__hash__  # Enum's own is written in Python, and these are keys in the driver

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Phase(_Name):
    """A part of a solve, each with a strategy in `nonlinear.strategies`."""

    START = auto()  # tests the incoming u, and guesses the answer
    ACCELERATED = auto()  # Anderson acceleration with a kept P
    NEWTON = auto()  # Newton's own steps
    BATCH = auto()  # the same in one call of C
    REFINE = auto()  # finishes a field that Newton's test has missed
    REPLAY = auto()  # Newton again, on the stock assembler and the user's solver
    BACKTRACK = auto()  # our line search, after Newton has failed
    DESCENT = auto()  # Newton's steps to the least energy along them
    HOMOTOPY = auto()  # the load and the Dirichlet data by parts
    LOCAL_TIME = auto()  # steps in pseudo-time, with the Jacobian's diagonal as the mass
    DAMPING = auto()  # Newton's steps, shortened until the next correction is smaller
    PSEUDO_TIME = auto()  # steps in pseudo-time, with the lumped mass
    PINNED = auto()  # Anderson acceleration with the user's choice of P
    DONE = auto()


RESCUES = Phase.DESCENT, Phase.HOMOTOPY, Phase.LOCAL_TIME, Phase.DAMPING, Phase.PSEUDO_TIME
"""What ``rescue=True`` tries after backtracking, in order."""


class Event(_Name):
    """Why a phase ended."""

    FINISHED = auto()  # with the answer
    GAVE_UP = auto()  # with a failure that only rescue=True may mend
    BEYOND_RESCUE = auto()  # with a root that the script's test does not pass
    STOPPED = auto()  # by the user's monitor, or at max_sub_it

    GUESSED = auto()
    NO_GUESS = auto()
    OPERATOR_PINNED = auto()

    ACCURATE = auto()  # the iterate is a root; the strategy then checks whose
    UNCONFIRMED = auto()  # it may not be Newton's
    TOO_ROUGH = auto()  # it is, and Newton's answer would have been more accurate
    FRESH_JACOBIAN = auto()  # P is the Jacobian of the incoming u, so its step is Newton's
    STALE = auto()  # P has made real progress, and another would now be quicker
    STALLED = auto()  # another would be quicker, and this one has made none
    DIVERGED = auto()
    NOT_FINITE = auto()
    BREAKDOWN = auto()  # P could not be set up or solved with
    FALSE_CONVERGENCE = auto()  # P calls the iterate accurate, and F does not
    REJECTED = auto()  # by the user's convergence test

    CONTRACTING = auto()  # Newton's last Jacobian is fit to keep
    PASSED = auto()  # the script's test is met, though a field may be unfinished
    AT_ROUNDING = auto()  # the tolerance is met or missed by the last bits of a step
    FAILED = auto()  # Newton has
    UNUSUAL = auto()  # something that the C loop does not handle


class Route(_Name):
    """What the plan of a solve rests on."""

    MILD = auto()  # recent steps were, so it starts accelerated
    NONLINEAR = auto()  # recent steps were strongly so, and it starts with Newton's steps
    CHEAP_JACOBIAN = auto()  # Newton's steps alone are the quickest way
    LINE_SEARCH = auto()  # the script's cannot be predicted
    OWN_ITERATES = auto()  # the script wants Newton's
    CALLBACK = auto()  # one keeps state, reads the solve's progress, or has ended the solve
    INEXACT_JACOBIAN = auto()  # the script's is not the derivative of F
    INEXACT_SOLVER = auto()  # the script's linear solver does not solve with that
    PINNED = auto()  # the user has chosen a mass matrix or a form


class StepDown(_Name):
    """What keeps a solve from its full speed."""

    NONE = auto()
    SWITCHED_OFF = auto()  # by fused=False
    NOT_COMPILED_YET = auto()
    NO_COMPILER = auto()
    UNSUPPORTED = auto()  # something in the forms or the callbacks
    HANDED_OVER = auto()  # PETSc has made the solve


class Stage(NamedTuple):
    """One stay in a phase, and the work of the solve up to its end."""

    phase: Phase
    event: Event
    sub_iterations: int
    residuals: int
    jacobians: int

    def __str__(self) -> str:
        return (
            f"{self.phase}: {self.event}, after {self.sub_iterations} sub-iterations, "
            f"{self.residuals} residuals and {self.jacobians} Jacobians"
        )


class Trace(NamedTuple):
    """The way that a solve took. One that was left to PETSc has no route and no stages.

    Attributes:
        newton_fails: Whether it converged where Newton would not have.
        has_time_step: Whether it failed, on a problem that holds an old state.
    """

    route: Route | None = None
    stages: tuple[Stage, ...] = ()
    step_down: StepDown = StepDown.NONE
    newton_fails: bool = False
    has_time_step: bool = False

    @property
    def phases(self) -> tuple[Phase, ...]:
        """That of each stage."""
        return tuple(stage.phase for stage in self.stages)

    @property
    def has_tried_rescue(self) -> bool:
        """Whether ``rescue=True`` has come into play."""
        return any(stage.phase in RESCUES for stage in self.stages)

    @property
    def rescuer(self) -> Phase | None:
        """The phase that found a root after Newton had failed, if one did."""
        after_newton = [phase for phase in self.phases if phase in (Phase.BACKTRACK, *RESCUES)]
        return after_newton[-1] if after_newton and self.newton_fails else None


def has_served_at_once(stages: tuple[Stage, ...]) -> bool | None:
    """Whether an accelerated start needed no step of Newton's; None if there was none."""
    if len(stages) < 2 or stages[1].phase is not Phase.ACCELERATED:
        return None
    if stages[1].event is Event.FRESH_JACOBIAN:
        return None
    return all(stage.phase is not Phase.NEWTON for stage in stages)
