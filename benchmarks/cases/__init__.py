"""Problems, as forms and data. A case knows no solver.

Each module lists its builders, ``Setup -> Case``, in ``CASES``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

T = TypeVar("T")


@dataclass(frozen=True)
class Setup:
    """What a user may vary. None takes the case's own value for this size."""

    size: str = "small"
    dt: float | None = None
    resolution: float | None = None
    steps: int | None = None
    comm: Any = field(default_factory=lambda: MPI.COMM_WORLD)

    def by_size(self, small: T, full: T) -> T:
        """One of the two."""
        return small if self.size == "small" else full


@dataclass
class Case:
    """One implicit step, F(u) = 0, and what repeats it.

    Attributes:
        u: The unknown.
        F: The residual of the implicit scheme.
        bcs: Dirichlet conditions.
        history: The old states in F, newest first.
        dt: The step size; 0 if steady.
        steps: How many to take.
        resolution: Cells a side, or the mesh's own factor.
        operator: P of the published iteration.
        imex: The residual of the IMEX scheme, linear in u.
        explicit: That of the explicit scheme. Its matrix is constant.
        norm: The form that measures increments, if not Euclidean.
        stop_on: "residual" or "incremental".
        rtol: The relative tolerance for that.
        is_saddle_point: Whether point preconditioners are useless.
        is_symmetric: Whether the Jacobian is symmetric and positive definite.
        set_time: Updates data that depends on time.
        observe: Numbers to record after a step, such as drag.
    """

    u: Any
    F: Any
    bcs: list[Any]
    history: list[Any]
    dt: float
    steps: int
    resolution: float
    operator: Any = None
    imex: Any = None
    explicit: Any = None
    norm: Any = None
    stop_on: str = "residual"
    rtol: float = 1e-8
    is_saddle_point: bool = False
    is_symmetric: bool = False
    set_time: Callable[[float], None] = lambda time: None
    observe: Callable[[], dict[str, float]] = dict

    @property
    def comm(self) -> Any:
        """The mesh's communicator."""
        return self.u.function_space.mesh.comm

    @property
    def parts(self) -> list[Any]:
        """The parts of a mixed unknown, or else the unknown."""
        V = self.u.function_space
        is_mixed = V.num_sub_spaces > 0 and V.dofmap.bs == 1
        return [self.u.sub(i) for i in range(V.num_sub_spaces)] if is_mixed else [self.u]

    @property
    def unknowns(self) -> int:
        """On all ranks."""
        return self.u.x.index_map.size_global * self.u.x.block_size

    def advance(self) -> None:
        """Make u the old state."""
        states = [self.u, *self.history]
        for older, newer in zip(states[:0:-1], states[-2::-1], strict=True):
            older.x.array[:] = newer.x.array

    def state(self) -> list[Any]:
        """Copies of u and the old states."""
        return [w.x.array.copy() for w in (self.u, *self.history)]

    def restore(self, state: list[Any]) -> None:
        """Go back to a `state`."""
        for w, values in zip((self.u, *self.history), state, strict=True):
            w.x.array[:] = values
