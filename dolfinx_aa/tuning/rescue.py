"""The thresholds of the methods that `rescue=True` tries after Newton has failed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Budgets:
    """The Jacobians that each method may factor."""

    descent: int = 150
    """It cannot fail on a convex energy, but a kink in every cell takes about a hundred."""
    unsymmetric: int = 25
    """Of those, the ones that show that F has no energy. Descent is then only a guess."""
    homotopy: int = 70
    local_time: int = 200
    damping: int = 40
    pseudo_time: int = 100


@dataclass(frozen=True)
class Rescue:
    """A step's contraction is the correction that its factor gives next, over the step."""

    budgets: Budgets = Budgets()
    near: float = 0.25
    """A full step that contracts by this may be in reach of Newton's method."""
    reuse: float = 0.25
    """A factor serves for another step while it contracts by this."""
    shortest: float = 1e-3
    """A step that must be cut to this share has met a kink or a singular point."""
    flat: float = 0.3
    """Descent's line search ends where this share of the slope is left."""
    corrections: int = 12
    """Jacobians for one part of a homotopy. In slender solids ‖F‖ rises and falls for about ten."""
    astray: float = 3.0
    """Such a correction may be this many times the step along the path,"""
    on_path: float = 0.03
    """and the last must be below this share of it."""
    first_shift: float = 1e-8
    """Of the Jacobian's diagonal: enough to factor a singular one, and too little to slow it."""
    contraction: float = 0.4
    """What the length of a step in pseudo-time aims at."""
    amplified: float = 0.3
    """Such a step is too long for a growing mode if that has cancelled all but this of the mass."""
    close: float = 0.03
    """A step this small, relative to each field, is taken even if it does not contract."""
    accuracy: float = 1e-9
    """The error of an answer, relative to each field."""
    noise: float = 1e-10
    """A field or a step this much smaller than the largest field may be only rounding error."""
