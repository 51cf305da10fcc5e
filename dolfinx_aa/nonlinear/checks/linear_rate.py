"""Measures how far the script's linear solves are from solves with the derivative of F.

With a Picard matrix, or one sweep of multigrid, its iteration converges only linearly.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dolfinx_aa.codegen.sampled import SampledForms
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.linear.base import Breakdown, LinearSolver
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

_LENGTHS = 1e-3, 1e-4  # of the two central differences, in increments
_AGREEMENT = 0.3


def of_jacobian(
    problem: Problem, root: Iterate, increment: np.ndarray, solver: LinearSolver
) -> float:
    """The relative error of J along the increment, as this solver multiplies them."""
    if _is_exact_on_a_sample(problem, root.x, increment):
        return 0.0
    product = problem.constraints.fill(solver.product(Linearisation(problem, root), increment))
    size = problem.ranks.norm(product) or 1.0
    return _error(problem, _difference(problem, root, increment), lambda v: (v - product) / size)


def of_solver(problem: Problem, root: Iterate, increment: np.ndarray, users: LinearSolver) -> float:
    """The share of the increment that one step by the script's own solver would leave."""
    size = problem.ranks.norm(increment) or 1.0

    def error(derivative: np.ndarray) -> np.ndarray:
        return (users.step(problem, derivative, 0.0) + increment) / size

    try:
        users.set_up(Linearisation(problem, root))
        return _error(problem, _difference(problem, root, increment), error)
    except Breakdown:
        return 1.0


def _difference(problem: Problem, root: Iterate, d: np.ndarray) -> Callable[[float], np.ndarray]:
    def along(length: float) -> np.ndarray:
        ahead, behind = (problem.evaluate(root.x + h * d).residual for h in (length, -length))
        return problem.constraints.fill((ahead - behind) / (2 * length))

    return along


def _error(
    problem: Problem,
    derivative: Callable[[float], np.ndarray],
    error_of: Callable[[np.ndarray], np.ndarray],
    floor: float = 1.0,
) -> float:
    """The norm of an error, unless it is the difference's own. That varies with its length."""
    first = error_of(derivative(_LENGTHS[0]))
    size = problem.ranks.norm(first)
    if not size > floor * problem.tuning.audit.exact:
        return 0.0
    spread = problem.ranks.norm(error_of(derivative(_LENGTHS[1])) - first)
    return size if spread < _AGREEMENT * size else 0.0


def _is_exact_on_a_sample(problem: Problem, x: np.ndarray, increment: np.ndarray) -> bool:
    """This spares most solves an assembly, and some the matrix itself."""
    callbacks, layout = problem.callbacks, problem.layout
    forms = callbacks.forms
    if not (forms and forms.jacobian and len(forms.residual) == 1):
        return False
    sample = None
    with suppress(Unsupported):
        sample = SampledForms(forms.residual[0], forms.jacobian[0][0])
    if problem.ranks.any(sample is None):
        return False
    assert sample is not None

    def derivative(length: float) -> np.ndarray:
        layout.load(x + length * increment)
        ahead = sample.residual()
        layout.load(x - length * increment)
        return (ahead - sample.residual()) / (2 * length)

    layout.load(increment)
    direction = layout.functions[0].x.array.copy()
    layout.load(x)
    product = sample.jacobian_times(direction)
    size = problem.ranks.norm(product) or 1.0
    # Neighbouring cells do not cancel here, which makes the product large beside its error.
    return not _error(problem, derivative, lambda v: (v - product) / size, floor=0.01)
