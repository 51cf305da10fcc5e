"""What strategies and checks work with."""

from typing import NamedTuple

from dolfinx_aa.nonlinear.history import History
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.plan import Plan
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.problem.problem import Problem


class Context(NamedTuple):
    """All of one solve but its `State`."""

    problem: Problem
    request: Request
    plan: Plan
    memory: Memory
    history: History
