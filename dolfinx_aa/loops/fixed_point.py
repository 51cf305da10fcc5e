"""Anderson acceleration of any map on NumPy arrays, or of a sweep over Functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_aa.checks import require_integer, require_number
from dolfinx_aa.loops.guard import Guarded
from dolfinx_aa.loops.unknowns import OnArrays, OnFunctions, Weights, holds_functions
from dolfinx_aa.result import ConvergenceError, Reason


@dataclass(frozen=True)
class FixedPointResult:
    """What `fixed_point` found.

    Attributes:
        x: The last finite iterate, shaped like ``x0``; or ``x0`` itself, if that is Functions.
        converged: Whether ``x`` meets the tolerance.
        reason: Why the iteration stopped.
        iterations: Updates made; ``g`` was called once more than this.
        residual_norms: ‖g(x) - x‖ at each iterate.
    """

    x: Any
    converged: bool
    reason: Reason
    iterations: int
    residual_norms: tuple[float, ...]


def fixed_point(
    g: Callable[..., Any],
    x0: Any,
    *,
    bounds: tuple[Any, Any] | None = None,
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

    With Functions or with bounds it is safeguarded: while the residual rises, as it does when a
    crack runs, it takes over-relaxed plain steps.

    Args:
        g: The map, which may change its argument or reuse its output array. With Functions, a
            sweep that takes nothing and updates them in place.
        x0: First guess, real or complex, of any shape. It is left unchanged. Or a Function or a
            list of them, which end as the last sweep left them.
        bounds: A lower and an upper bound on the iterates: numbers, or arrays or Functions like
            ``x0``. For a list of Functions, each may be a list.
        depth: Anderson depth; 0 is plain Picard iteration.
        rtol: Tolerance relative to the first residual.
        atol: Absolute tolerance.
        max_it: Limit on updates.
        damping: β in the plain update x + β(g(x) - x).
        alternation: Accelerate every this many iterations.
        comm: An mpi4py communicator, if each rank holds a part of x. Functions know their own.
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
    is_sweep = holds_functions(x0)
    unknowns = OnFunctions(g, x0) if is_sweep else OnArrays(g, x0, comm)
    ranks, weights = unknowns.ranks, Weights(unknowns)
    limits = None if bounds is None else ranks.call(_limits, unknowns, bounds)
    is_guarded = is_sweep or bounds is not None
    mixer = Guarded(ranks, min(depth, max_it), damping, alternation, is_guarded)

    x = finite = unknowns.first
    norms: list[float] = []
    while True:
        image = ranks.call(unknowns.image, x)
        with np.errstate(all="ignore"):
            # Scaling by the first step keeps the squares of tiny and huge values in range.
            if not norms:
                unit = ranks.max(float(np.abs(image - x).max(initial=0.0))) or 1.0
                largest = ranks.max(float(np.abs(x).max(initial=0.0))) or 1.0
                rounding = 2 * np.finfo(x.dtype).eps * largest * ranks.norm(x / largest)
            norms.append(unit * ranks.norm((image - x) / unit))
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
        if unknowns.count > 1 and weights.update(x, image):
            mixer.reset()
        x = mixer.advance(x, image, weights.values if unknowns.count > 1 else 1 / unit)
        if limits is not None:
            np.clip(x.real, *limits, out=x.real)

    result = FixedPointResult(
        unknowns.answer(finite), reason.converged, reason, len(norms) - 1, tuple(norms)
    )
    if error_on_nonconvergence and not result.converged:
        raise ConvergenceError(
            f"fixed_point did not converge ({reason.name}): the residual went from "
            f"{norms[0]:.3e} to {norms[-1]:.3e} in {result.iterations} iterations. "
            "Try a larger depth or max_it, a smaller damping or a better x0.",
            result,
        )
    return result


def _limits(unknowns: OnArrays | OnFunctions, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair, (lower, upper), not {bounds!r}.")
    lower, upper = unknowns.bound(bounds[0], -np.inf), unknowns.bound(bounds[1], np.inf)
    if not (lower <= upper).all():
        raise ValueError("A lower bound is above its upper bound, or is NaN. Give (lower, upper).")
    return lower, upper
