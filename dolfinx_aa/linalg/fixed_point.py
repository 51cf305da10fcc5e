"""Anderson acceleration of any map on NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_aa.checks import require_integer, require_number
from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.result import ConvergenceError, Reason


@dataclass(frozen=True)
class FixedPointResult:
    """What `fixed_point` found.

    Attributes:
        x: The last finite iterate, shaped like ``x0``.
        converged: Whether ``x`` meets the tolerance.
        reason: Why the iteration stopped.
        iterations: Updates made; ``g`` was called once more than this.
        residual_norms: ‖g(x) - x‖ at each iterate.
    """

    x: np.ndarray
    converged: bool
    reason: Reason
    iterations: int
    residual_norms: tuple[float, ...]


def fixed_point(
    g: Callable[[np.ndarray], ArrayLike],
    x0: ArrayLike,
    *,
    depth: int = 10,
    rtol: float = 1e-10,
    atol: float = 0.0,
    max_it: int = 1000,
    damping: float = 1.0,
    alternation: int = 1,
    comm: Any = None,
    error_on_nonconvergence: bool = True,
) -> FixedPointResult:
    """Solve x = g(x), until ‖g(x) - x‖ ≤ max(atol, rtol·‖g(x0) - x0‖) or is x0's rounding error.

    Args:
        g: The map. It may change its argument or reuse its output array.
        x0: First guess, real or complex, of any shape. It is left unchanged.
        depth: Anderson depth; 0 is plain Picard iteration.
        rtol: Tolerance relative to the first residual.
        atol: Absolute tolerance.
        max_it: Limit on updates.
        damping: β in the plain update x + β(g(x) - x).
        alternation: Accelerate every this many iterations.
        comm: An mpi4py communicator, if each rank holds a part of x.
        error_on_nonconvergence: Raise on failure, instead of returning the record.

    Raises:
        ConvergenceError: No fixed point was found.
    """
    require_integer("depth", depth, 0)
    require_integer("max_it", max_it, 0)
    require_integer("alternation", alternation, 1)
    require_number("rtol", rtol)
    require_number("atol", atol)
    require_number("damping", damping, positive=True)
    ranks = Collective(comm)
    shape = np.shape(x0)
    x = np.array(x0).ravel()
    x = finite = x.astype(x.dtype if x.dtype.kind in "fc" else float)

    def evaluate(point: np.ndarray) -> np.ndarray:
        image = np.asarray(g(point.reshape(shape).copy()))
        if image.shape != shape:
            raise ValueError(f"g returned shape {image.shape}; it must keep x0's shape {shape}.")
        if np.iscomplexobj(image) and not np.iscomplexobj(point):
            raise ValueError("g returned complex values for a real x0; pass a complex x0.")
        return image.ravel().astype(point.dtype, copy=False)

    anderson = Anderson(min(depth, max_it), ranks.sum, alternation)
    norms: list[float] = []
    while True:
        image = ranks.call(evaluate, x)
        with np.errstate(all="ignore"):
            step = image - x
            # Scaling by the first step keeps the squares of tiny and huge values in range.
            if not norms:
                unit = ranks.max(float(np.abs(step).max(initial=0.0))) or 1.0
                largest = ranks.max(float(np.abs(x).max(initial=0.0))) or 1.0
                rounding = 2 * np.finfo(x.dtype).eps * largest * ranks.norm(x / largest)
            scaled = step / unit
            sums = ranks.sum(np.append(anderson.local_products(scaled), np.vdot(scaled, scaled)))
        norms.append(unit * float(sums[-1].real) ** 0.5)
        if not np.isfinite(norms[-1]):
            reason = Reason.NOT_FINITE
            break
        finite = x
        if norms[-1] <= max(atol, rtol * norms[0], rounding):
            reason = Reason.CONVERGED_RESIDUAL
            break
        if len(norms) > max_it:
            reason = Reason.ITERATION_LIMIT
            break
        x = anderson.advance(x + damping * step, sums[:-1])

    result = FixedPointResult(
        finite.reshape(shape), reason.converged, reason, len(norms) - 1, tuple(norms)
    )
    if error_on_nonconvergence and not result.converged:
        raise ConvergenceError(
            f"fixed_point did not converge ({reason.name}): the residual went from "
            f"{norms[0]:.3e} to {norms[-1]:.3e} in {result.iterations} iterations. "
            "Try a larger depth or max_it, a smaller damping or a better x0.",
            result,
        )
    return result
