"""Cholesky's factor of a small matrix, by CHOLMOD on one rank.

MUMPS takes over twice as long for a solve with such a factor, and more ranks gain it little.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.linear.own_pc import OwnPc

HAS_CHOLMOD = any(map(PETSc.Sys.hasExternalPackage, ("cholmod", "suitesparse")))
_OPTIONS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": 0}


class GatheredCholesky(OwnPc):
    """Its set-up breaks down on a matrix that is not definite."""

    def __init__(self, comm: Any) -> None:
        options: dict[str, Any] = _OPTIONS
        if comm.size > 1:
            options = {f"telescope_{k}": v for k, v in (options | {"ksp_type": "preonly"}).items()}
            options |= {"pc_type": "telescope", "pc_telescope_reduction_factor": comm.size}
        super().__init__(comm, options)

    def apply(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return super().apply(rhs)

    def _set_up_inner(self) -> int:
        if self._comm.size == 1:
            return 0
        # Left to the first solve, a failure would stop one rank and leave the others waiting.
        inner = libpetsc.Handle(*libpetsc.get("PCTelescopeGetKSP", self._pc, libpetsc.Handle))
        return libpetsc.bound("KSPSetUp", inner)() if inner else 0
