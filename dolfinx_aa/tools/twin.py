"""A twin is the plug-in's solver for one of the script's Newton solvers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from petsc4py import PETSc

from dolfinx_aa.result import Result
from dolfinx_aa.tools import database
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.linear_solver import LinearSolverCopy, kinds
from dolfinx_aa.tools.settings import carry_null_spaces
from dolfinx_aa.tools.unknowns import Unknowns


class LeftToPetsc(Exception):
    """The plug-in would hand this solve over, for a setting that a twin cannot be given."""


class Equations(NamedTuple):
    """The script's problem, for a Newton iteration of the trial's own.

    Attributes:
        ksp: The script's linear solver.
        matrices: Its Jacobian and the matrix that preconditions it, which may be the same.
        residual: Evaluates F at the unknowns' values, and returns the vector.
        jacobian: Fills two such matrices.
        subtract: Takes a vector off the unknowns.
    """

    ksp: Any
    matrices: tuple[Any, Any]
    residual: Callable[[], Any]
    jacobian: Callable[[Any, Any], Any]
    subtract: Callable[[Any], Any]

    def own_matrices(self) -> tuple[Any, Any]:
        """Copies of the matrices, with their values, in case a callback leaves one as it is."""
        if not all(matrix.assembled for matrix in self.matrices):  # or PETSc makes no copy
            self.residual()
            self.jacobian(*self.matrices)
        first, second = self.matrices
        made = _duplicate(first)
        return made, made if second == first else _duplicate(second)


def _duplicate(matrix: Any) -> Any:
    try:
        made = matrix.duplicate(copy=True)
    except PETSc.Error:  # matrix-free
        return copy.copy(matrix)
    made.getDict().update(matrix.getDict())
    carry_null_spaces(matrix, made)
    return made


class Twin(ABC):
    """It never holds Newton's solver, whose destructor is collective and must not wait in a cycle.

    Attributes:
        newton_construction: The time that Newton's solver took to build, until that is booked.
        unread: Kinds of preconditioner that could be copied only as far as options set them.
    """

    _solver: Any

    def __init__(self, newton_construction: Stopwatch | None) -> None:
        self.newton_construction = newton_construction
        self.unread: list[str] = []
        self._mark = database.bookmark()
        self._kinds: tuple[Any, ...] | None = None
        self._seen: dict[str, Any] = {}
        self._lent: dict[str, Any] = {}

    @abstractmethod
    def solve(
        self, newton: Any, unknowns: Unknowns, building: Stopwatch, clock: Stopwatch
    ) -> Result:
        """Solve with Newton's present settings. The two watches time construction and the solve."""

    @abstractmethod
    def equations(self, newton: Any, unknowns: Unknowns) -> Equations:
        """The problem as Newton's solver has it now."""

    @abstractmethod
    def callbacks(self, newton: Any) -> list[Any]:
        """The script's code that a solve calls, and the vectors that it fills."""

    @abstractmethod
    def monitors(self, newton: Any) -> list[list[Any]]:
        """petsc4py's lists of the monitors that only Newton calls."""

    @abstractmethod
    def outcome(self, newton: Any, returned: Any) -> tuple[int, str | None]:
        """Newton's iterations, and why it failed if it did, from what it returned or raised."""

    @property
    def plugin(self) -> Any:
        """What has the plug-in's options as attributes, once it has solved."""
        return self._solver

    def accept(self, ksp: Any) -> None:
        """Take the defaults that Newton's solve has filled into its KSP for no change."""
        if self._kinds is not None:
            self._kinds = kinds(ksp)

    def options(self, ksp: Any) -> dict[str, Any]:
        """The entries of the database that the script may have applied to this KSP."""
        if not ksp.getType():  # it has read none
            return {}
        return database.options_since(self._mark, ksp.getOptionsPrefix() or "")

    @contextmanager
    def _following(self, source: Any, target: Any, owner: Any) -> Iterator[None]:
        """Keep the KSP ``target``, and the options of its ``owner``, like Newton's for a solve."""
        options = self.options(source)
        if kinds(source) != self._kinds or options != self._seen:
            if self._kinds is not None and kinds(source) != self._kinds:
                target.getPC().setType("none")  # a factor cannot change its package
            self._lent, self.unread = copy_linear_solver(source, target, owner, options)
            self._kinds, self._seen = kinds(source), options
        target.setTolerances(*source.getTolerances())
        with database.scratch_database(self._lent):
            yield


def copy_linear_solver(
    source: Any, target: Any, owner: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Apply the options, then what the source shows, since calls may have overridden them.

    Returns:
        The ``options`` and ``unread`` of `LinearSolverCopy`.
    """
    target.setOptionsPrefix(source.getOptionsPrefix())
    with database.scratch_database(options):
        if options:
            if kind := source.getPC().getType():
                target.getPC().setType(kind)
            with suppress(PETSc.Error):  # Newton lives with a bad entry if it never reads it
                owner.setFromOptions()
        made = LinearSolverCopy(source, target)
    return made.options, made.unread
