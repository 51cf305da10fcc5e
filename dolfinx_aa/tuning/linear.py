"""The thresholds of the linear solvers, and of the choice among them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Selection:
    """Choosing the linear solver."""

    horizon: float = 16.0
    """Digits over which a set-up must pay for itself: those of two solves."""
    fresh_digits: float = 2.0
    """Gained in a sub-iteration with a fresh Jacobian."""
    check_iterations: float = 4.0
    """What the predictor, the root check and the count add to a solve, in sub-iterations."""
    mass_dominates: float = 0.5
    """Above this mass share a diagonal needs no alternative,"""
    mass_iterations: float = 7.0
    """while a digit takes fewer iterations than this, as it does on any common mass matrix."""
    no_mass: float = 0.01
    """Below this mass share a diagonal has no chance."""
    first_wait: int = 8
    """Solves for which a diagonal is disabled after it has failed. A matrix is dearer to try, and
    waits four times as long. The wait doubles with each failure."""


@dataclass(frozen=True)
class Krylov:
    """Iterative linear solves."""

    loosest: float = 0.1
    """The tolerance of a solve that needs only a digit."""
    tightest: float = 1e-5
    """One that keeps to Newton's path while Newton contracts, and is within single precision."""
    sensitive: float = 1e-7
    """One that keeps to it while Newton does not contract."""
    iterations: tuple[int, int] = (20, 6000)
    """Between these limits, a solve may cost what the alternative's whole step would."""
    fewest_unknowns: int = 5000
    """Below this a factor or Jacobi always does, and ILU or multigrid is not tried."""
    untried_penalty: float = 2.5
    """A script may use a direct solver because Krylov methods fail on its problem. So their
    iterations are priced this much higher until one has worked."""
    dear_set_up: float = 6.0
    """Iterations that a set-up must cost, before it is kept for a new Jacobian."""


@dataclass(frozen=True)
class Multigrid:
    """Multigrid through degree one, and the block preconditioner around it."""

    fewest_unknowns: int = 20_000
    """Below this a factor is quicker."""
    degree: int = 3
    """Of the smoother."""
    degree_alone: int = 4
    """The same where there is no coarse level,"""
    mass_dominates: float = 0.25
    """as above this mass share."""
    mass_matters: float = 0.1
    """Above this, ILU does at degree one."""
    direct_coarse: tuple[int, int] = (200_000, 30_000)
    """Unknowns of degree one up to which they are factored, in 2D and 3D. Algebraic multigrid
    is no quicker there, and fails on slender solids."""


@dataclass(frozen=True)
class Factor:
    """Our sparse and banded factors."""

    error: float = 0.02
    """Beyond this the matrix is singular, or too ill-conditioned for single precision."""
    fewest_unknowns: int = 400
    """From which ours beats MUMPS."""
    large: float = 2000.0
    """Matrix products that the script's factor must cost, before MUMPS in single precision or the
    block preconditioner may replace it: about 15,000 unknowns in 3D, and 800,000 in 2D."""
    dear: int = 30
    """Solves that a factor must cost, before Newton's steps try an older one. They need 5 to 20."""
    limits_2d: tuple[int, float] = (4, 2e6)
    """The ranks and unknowns up to which it is used. Every rank eliminates the whole interface,"""
    limits_3d: tuple[int, float] = (2, 2e5)
    """which on more ranks would be most of the work."""
    interface: int = 1000
    """Unknowns that ranks may share however small the problem: that takes milliseconds."""
    spare_bytes: tuple[float, float] = (20e6, 30)
    """The size up to which it may replace an iterative solver, fixed and for each matrix entry:
    about a fifth of what DOLFINx, a mesh, a matrix and a Krylov basis take."""
    widest_band: int = 64
    """The mean half-width beyond which a band never beats a sparse factor."""
