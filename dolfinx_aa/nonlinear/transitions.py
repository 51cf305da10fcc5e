"""Which phase follows which. docs/method.md draws this table."""

from dolfinx_aa.nonlinear.plan import Plan
from dolfinx_aa.trace import Event, Phase

TRANSITIONS: dict[Phase, dict[Event, Phase]] = {
    Phase.BATCH: {
        Event.PASSED: Phase.REFINE,
        Event.UNUSUAL: Phase.START,
    },
    Phase.START: {
        Event.GUESSED: Phase.ACCELERATED,
        Event.NO_GUESS: Phase.NEWTON,
        Event.OPERATOR_PINNED: Phase.PINNED,
    },
    Phase.ACCELERATED: {
        Event.STALE: Phase.ACCELERATED,
        Event.TOO_ROUGH: Phase.ACCELERATED,
        Event.FRESH_JACOBIAN: Phase.NEWTON,
        Event.UNCONFIRMED: Phase.NEWTON,
        Event.STALLED: Phase.NEWTON,
        Event.DIVERGED: Phase.NEWTON,
        Event.NOT_FINITE: Phase.NEWTON,
        Event.BREAKDOWN: Phase.NEWTON,
        Event.FALSE_CONVERGENCE: Phase.NEWTON,
        Event.REJECTED: Phase.NEWTON,
    },
    Phase.NEWTON: {
        Event.CONTRACTING: Phase.ACCELERATED,
        Event.PASSED: Phase.REFINE,
        Event.AT_ROUNDING: Phase.REPLAY,
        Event.FAILED: Phase.BACKTRACK,
        Event.GAVE_UP: Phase.DESCENT,
    },
    Phase.REPLAY: {
        Event.FAILED: Phase.BACKTRACK,
    },
    Phase.BACKTRACK: {
        Event.PASSED: Phase.REFINE,
        Event.GAVE_UP: Phase.DESCENT,
    },
    Phase.DESCENT: {
        Event.GAVE_UP: Phase.HOMOTOPY,
    },
    Phase.HOMOTOPY: {
        Event.GAVE_UP: Phase.LOCAL_TIME,
    },
    Phase.LOCAL_TIME: {
        Event.GAVE_UP: Phase.DAMPING,
    },
    Phase.DAMPING: {
        Event.GAVE_UP: Phase.PSEUDO_TIME,
    },
    Phase.PINNED: {
        Event.DIVERGED: Phase.PINNED,
        Event.NOT_FINITE: Phase.PINNED,
    },
}
ENDINGS = frozenset({Event.FINISHED, Event.GAVE_UP, Event.BEYOND_RESCUE, Event.STOPPED})
"""These end the solve from any phase that has no row for them."""


def transition(phase: Phase, event: Event, plan: Plan) -> Phase:
    """The next phase. The solve is done if its plan does not allow that."""
    if event in ENDINGS and event not in TRANSITIONS.get(phase, ()):
        return Phase.DONE
    following = TRANSITIONS[phase][event]
    return following if plan.allows(following) else Phase.DONE
