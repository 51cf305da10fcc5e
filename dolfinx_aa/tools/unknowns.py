"""What one solve changes, whether the script names Functions or only a vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.problem.callbacks import read


class Unknowns(NamedTuple):
    """The arguments of a solve.

    Attributes:
        functions: They hold the values if there is no vector. Else they only show its fields.
        vector: The x of ``snes.solve(b, x)``.
        rhs: Its b.
        candidates: The lists of Functions that the vector may stand for.
    """

    functions: list[Any]
    vector: Any = None
    rhs: Any = None
    candidates: Sequence[list[Any]] = ()

    @property
    def comm(self) -> Any:
        """The communicator of the solve."""
        if self.vector is not None:
            return self.vector.comm.tompi4py()
        return self.functions[0].function_space.mesh.comm

    def best_candidate(self, ranks: Collective) -> int:
        """After a solve, the index of the first that holds the answer, or else 0. Collective."""
        for index, functions in enumerate(self.candidates):
            if not ranks.any(not np.array_equal(Unknowns(functions).values(), self.values())):
                return index
        return 0

    def values(self) -> np.ndarray:
        """A copy of the owned entries."""
        if self.vector is not None:
            return read(self.vector)
        vectors = [u.x for u in self.functions]
        return np.concatenate([x.array[: x.index_map.size_local * x.block_size] for x in vectors])
