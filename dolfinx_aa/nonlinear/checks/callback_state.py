"""Finds callbacks that must see Newton's iterates and no others."""

import dis
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from dolfinx_aa.problem.callbacks import Callbacks
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.reach import Reach
from dolfinx_aa.problem.snapshot import Snapshot

_PROGRESS_METHODS = {"getIterationNumber", "getFunctionNorm", "getSolutionUpdate"}
_SNES_NAMES = "snes", "solver"


def steers_the_solve(callbacks: Callbacks) -> bool:
    """Whether their code may act on a SNES's progress, or end the solve at a Jacobian.

    A reason that the residual sets needs no foresight, as it is evaluated at every iterate.
    """
    residual = callbacks.residual_code
    jacobian = Reach(each for each in callbacks.jacobian_code if each is not residual[0])
    return "setConvergedReason" in jacobian.names or any(
        map(_reads_progress, (jacobian, Reach(residual)))
    )


def _reads_progress(reach: Reach) -> bool:
    if reach.names & _PROGRESS_METHODS:
        return True
    codes = (code for code in reach.codes if {"its", "norm"} & set(code.co_names))
    return any(
        name == "its" or (name == "norm" and owner.lower().endswith(_SNES_NAMES))
        for code in codes
        for owner, name in _attribute_reads(code)
    )


def _attribute_reads(code: CodeType) -> Iterator[tuple[str, str]]:
    """Each ``owner.attribute`` in the code, as the two names."""
    owner: Any = None
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_ATTR":
            name = owner[-1] if isinstance(owner, tuple) and owner else owner
            yield str(name), instruction.argval
        owner = instruction.argval


def has_left_trace(problem: Problem, reach: Reach, before: Snapshot, x: np.ndarray) -> bool:
    """Whether the callback's data depend on the states that it was shown on the way to x.

    Its last call must have been at x. It is called there again, from the data ``before`` the solve.
    """
    ranks, rtol = problem.ranks, problem.tuning.accuracy.usual
    if not ranks.any(any(not _is_part_of(value, x, problem) for _, value in before.changes(0.0))):
        return False
    after = Snapshot(reach)
    before.restore()
    problem.evaluate(x)
    traces = [variable for variable, _ in after.changes(rtol)]
    if not ranks.any(traces):
        return False

    # A number that moves at every call, even at one x, is a timer or a counter.
    once = Snapshot(reach)
    problem.evaluate(x)
    tallies = [variable for variable, value in once.changes(0.0) if not np.ndim(value)]
    for tally in filter(None, tallies):
        reach.variables = [each for each in reach.variables if each is not tally]
    after.restore()
    return ranks.any(any(all(trace is not tally for tally in tallies) for trace in traces))


def _is_part_of(value: Any, x: np.ndarray, problem: Problem) -> bool:
    """Whether this is only the unknown, which every callback writes."""
    if np.ndim(value) != 1:
        return False
    blocks = [x[block] for block in problem.layout.blocks] or [x]
    return any(block.size and np.array_equal(value[: block.size], block) for block in blocks)


def answers_otherwise(problem: Problem, start: Iterate, x: np.ndarray) -> bool:
    """Whether F at the incoming u has changed, as it does under state that cannot be reached.

    The callback has seen that u before, so a running maximum is not disturbed. It ends at x.
    """
    first, again = start.newton_residual, problem.evaluate(start.newton_x).residual
    problem.evaluate(x)
    return problem.ranks.norm(again - first) > problem.tuning.audit.exact * problem.ranks.norm(
        first
    )
