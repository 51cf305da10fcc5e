"""Problems, as forms and data. A case knows no solver.

Each module lists its builders, ``Setup -> Case``, in ``CASES``. Its ``EVERYDAY`` says which of them
are in the everyday set: as "tuning" cases, or as "check" cases, on which nothing is ever tuned.
Its ``LARGE`` has those of the large study.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from ..errors import UsageError

T = TypeVar("T")


@dataclass(frozen=True)
class Setup:
    """What a user may vary. None takes the case's own value for this size.

    ``mesh`` is the user's `MeshFile`. A case that can run on it calls ``mesh.load(comm)``.
    """

    size: str = "small"
    dt: float | None = None
    resolution: float | None = None
    steps: int | None = None
    comm: Any = field(default_factory=lambda: MPI.COMM_WORLD)
    mesh: Any = None

    def by_size(self, small: T, full: T) -> T:
        """One of the two."""
        return small if self.size == "small" else full

    def cells(self, small: int, full: int, multiple: int = 1) -> int:
        """Cells a side: the nearest ``multiple`` to the resolution, or else one of the two."""
        count = multiple * round((self.resolution or self.by_size(small, full)) / multiple)
        if count < 1:
            raise UsageError(
                f"--resolution counts cells a side in this case, so it must be at least "
                f"{multiple}, not {self.resolution:g}."
            )
        return count


@dataclass(frozen=True)
class Script:
    """The solver settings that a user's script for this problem would have.

    Attributes:
        options: PETSc options, without a prefix.
        attributes: For a script written for DOLFINx's older interface, what it sets on its
            solver, such as ``rtol``. None for a script that uses SNES.
        has_rigid_modes: Whether it attaches those of a 3D solid to its matrix.
        preconditioner: The form from which its linear solver is built, if not the Jacobian.
        kind: Its matrix's PETSc type, if not the default.
    """

    options: dict[str, Any]
    attributes: dict[str, Any] | None = None
    has_rigid_modes: bool = False
    preconditioner: Any = None
    kind: str | None = None


@dataclass(frozen=True)
class StepControl:
    """A time step that follows the iteration count. A step that fails is halved and tried again.

    Attributes:
        size: The Constant that holds the step in F.
        end: The time at which the run ends.
        resize: The next step, from this one and its iteration count.
        times: If given, the steps end at these times whatever the counts are.
    """

    size: Any
    end: float
    resize: Callable[[float, int], float]
    times: tuple[float, ...] = ()


@dataclass
class Case:
    """One implicit step, F(u) = 0, and what repeats it.

    Attributes:
        u: The unknown, or a list of blocks.
        F: The residual of the implicit scheme, or a list with one for each block.
        bcs: Dirichlet conditions.
        history: The old states in F, newest first.
        dt: The step size; 0 if steady.
        steps: How many to take; with a ``control``, at most.
        resolution: Cells a side, or the mesh's own factor.
        operator: P of the published iteration.
        imex: The residual of the IMEX scheme, linear in u.
        explicit: That of the explicit scheme. Its matrix is constant.
        norm: The form that measures increments, if not Euclidean.
        stop_on: "residual" or "incremental".
        rtol: The relative tolerance for that.
        is_saddle_point: Whether point preconditioners are useless.
        is_symmetric: Whether the Jacobian is symmetric and, but for a saddle point, definite.
        set_time: Updates data that depends on time.
        observe: Numbers to record after a step, such as drag.
        script: The settings of the case's own script, if it has one.
        J: The Jacobian, if it is not the derivative of F.
        entity_maps: For forms over several meshes.
        before_residual: Computes data in F from u, outside UFL, before each evaluation.
        after_step: Updates what ``history`` does not cover, such as plastic strain.
        memory: The functions that ``after_step`` changes.
        control: Chooses the steps, starting from ``dt``.
        time: The end of the step that is being taken.
        bounds: Functions below and above the unknown, for a script with a SNES.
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
    script: Script | None = None
    J: Any = None
    entity_maps: list[Any] | None = None
    before_residual: Callable[[], None] | None = None
    after_step: Callable[[], None] = lambda: None
    memory: list[Any] = field(default_factory=list)
    control: StepControl | None = None
    time: float = 0.0
    bounds: tuple[Any, Any] | None = None

    @property
    def functions(self) -> list[Any]:
        """The blocks of the unknown, or else the unknown."""
        return self.u if isinstance(self.u, list) else [self.u]

    @property
    def mesh(self) -> Any:
        """That of the first block."""
        return self.functions[0].function_space.mesh

    @property
    def comm(self) -> Any:
        """The mesh's communicator."""
        return self.mesh.comm

    @property
    def parts(self) -> list[Any]:
        """The fields: the blocks, the parts of a mixed unknown, or else the unknown."""
        return [part for w in self.functions for part in parts_of(w)]

    @property
    def unknowns(self) -> int:
        """On all ranks."""
        return sum(w.x.index_map.size_global * w.x.block_size for w in self.functions)

    def values(self) -> np.ndarray:
        """A copy of this rank's values of the unknown, block after block, ghosts included."""
        return np.concatenate([w.x.array for w in self.functions])

    def assign(self, values: np.ndarray) -> None:
        """Give the unknown these `values`."""
        for w in self.functions:
            w.x.array[:], values = values[: w.x.array.size], values[w.x.array.size :]

    def advance(self) -> None:
        """Make u the old state."""
        self.after_step()
        states = [self.u, *self.history]
        for older, newer in zip(states[:0:-1], states[-2::-1], strict=True):
            older.x.array[:] = newer.x.array

    def state(self) -> list[Any]:
        """Copies of u, the old states and the memory."""
        return [w.x.array.copy() for w in (*self.functions, *self.history, *self.memory)]

    def restore(self, state: list[Any]) -> None:
        """Go back to a `state`."""
        for w, values in zip((*self.functions, *self.history, *self.memory), state, strict=True):
            w.x.array[:] = values


def parts_of(w: Any) -> list[Any]:
    """The parts of a function in a mixed space, or else the function."""
    V = w.function_space
    is_mixed = V.num_sub_spaces > 0 and V.dofmap.bs == 1
    return [w.sub(i) for i in range(V.num_sub_spaces)] if is_mixed else [w]
