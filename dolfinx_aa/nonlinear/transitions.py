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
    },
    Phase.REPLAY: {
        Event.FAILED: Phase.BACKTRACK,
    },
    Phase.BACKTRACK: {
        Event.PASSED: Phase.REFINE,
    },
    Phase.PINNED: {
        Event.DIVERGED: Phase.PINNED,
        Event.NOT_FINITE: Phase.PINNED,
    },
}
ENDINGS = frozenset({Event.FINISHED, Event.GAVE_UP, Event.STOPPED})
"""These end the solve from any phase."""


def transition(phase: Phase, event: Event, plan: Plan) -> Phase:
    """The next phase. The solve is done if its plan does not allow that."""
    if event in ENDINGS:
        return Phase.DONE
    following = TRANSITIONS[phase][event]
    return following if following in plan.phases else Phase.DONE
