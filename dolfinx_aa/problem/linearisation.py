"""The Jacobian at a point, apart from whatever solves with it."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.problem.callbacks import diagonal_of, times
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem


class Linearisation(NamedTuple):
    """J at a point. Nothing is assembled until it is asked for. All methods are collective."""

    problem: Problem
    point: Iterate

    def matrix(self) -> Any:
        """The user's PETSc matrix. It holds J until that of another point is asked for."""
        return self.problem.assemble_jacobian(self.point.newton_x)

    def apply(self, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        """J times a vector, or its transpose."""
        return times(self.matrix(), vector, transpose)

    def diagonal(self) -> np.ndarray | None:
        """J's diagonal in the free rows; None if that would take a new matrix."""
        problem, x = self.problem, self.point.newton_x
        if not problem.has_jacobian_at(x):
            return problem.evaluator.diagonal(x)
        return diagonal_of(self.matrix())
