"""What the trial records for each line of a script that builds a solver."""

from dataclasses import dataclass, field

from dolfinx_aa.result import Result
from dolfinx_aa.tools.accuracy import Field
from dolfinx_aa.tools.origin import Place


@dataclass
class Solve:
    """One call of ``solve``. Times are the slowest rank's, with construction in a solver's first.

    Attributes:
        newton_seconds: Newton's time, without compilation and Python monitors.
        seconds: The plug-in's, likewise. It is at least Newton's unless both converged.
        compile_seconds: What the plug-in alone spent on FFCx and on its own compiler.
        newton_iterations: Newton's count.
        iterations: The count that the plug-in would have returned to the script.
        sub_iterations: The plug-in's updates of u.
        jacobian_assemblies: The plug-in's Jacobians.
        newton_failure: Why Newton failed, if it did.
        failure: Why the plug-in failed, if it did.
        left_to_petsc: Why the plug-in would hand this solve over, if it would.
        differences: The largest absolute difference in each field, if both converged.
        newton_idle_seconds: The part of Newton's time in which a rank was not on a processor.
        idle_seconds: The same for the plug-in.
        rescued_by: The method by which ``rescue=True`` converges, if Newton has failed.
    """

    newton_seconds: float = 0.0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    newton_iterations: int = 0
    iterations: int = 0
    sub_iterations: int = 0
    jacobian_assemblies: int = 0
    newton_failure: str | None = None
    failure: str | None = None
    left_to_petsc: str | None = None
    differences: dict[str, float] = field(default_factory=dict)
    newton_idle_seconds: float = 0.0
    idle_seconds: float = 0.0
    rescued_by: str | None = None


@dataclass
class Site:
    """The solves of all solvers of one class that one line built.

    Attributes:
        place: The line.
        solver: The name of the stock class.
        solves: In order.
        fields: By name.
        result: The plug-in's record of its first failure, or else of its last solve.
        notes: What limits the comparison, and the plug-in's warnings, each once and in order.
        candidate: Which of the Functions that a SNES's callback holds gives the fields their names.
    """

    place: Place
    solver: str
    solves: list[Solve] = field(default_factory=list)
    fields: dict[str, Field] = field(default_factory=dict)
    result: Result | None = None
    notes: dict[str, None] = field(default_factory=dict)
    candidate: int | None = None
