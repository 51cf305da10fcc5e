"""What every strategy is."""

from abc import ABC, abstractmethod

from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.trace import Event

Outcome = tuple[State, Event | None]
"""The new state, and the event that ends the phase if there is one."""


class Strategy(ABC):
    """One phase of one solve. It owns its scratch, which lasts if the phase is entered again."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.problem, self.request, self.plan, self.memory, self.history = context
        self.tuning = context.problem.tuning

    def enter(self, state: State) -> Outcome:
        """Get ready to step."""
        return state, None

    @abstractmethod
    def step(self, state: State) -> Outcome:
        """Go one step further."""
