"""The thresholds of the nonlinear iteration and of its checks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """The error that a field may keep, relative to its change in the solve."""

    usual: float = 1e-8
    """A hundred steps then add up to 1e-6."""
    sensitive: float = 1e-3
    """A factor on that where later steps amplify errors: at a front, or in a strongly nonlinear
    step. It costs little beside their Jacobians."""
    overshoot: float = 1.5
    """Newton ends between a loose tolerance and its square, so we aim at this power of it."""
    rough_rtol: float = 0.02
    """At a tolerance this loose, the script's answer is visibly Newton's iterate, not the root."""
    margin: float = 0.1
    """An error is only an estimate, so it must beat a tolerance by this factor."""
    hidden: float = 1e-3
    """A field, a row or an error that is this much smaller than the rest is lost in their norm."""


@dataclass(frozen=True)
class Acceleration:
    """Watching the sub-iterations."""

    depth: int = 10
    """Anderson's. A pinned Jacobian gets twice this and a pinned mass five times, as an operator
    that cannot be changed needs a longer memory."""
    window: int = 3
    """Iterations over which a contraction is averaged, as Anderson's is uneven."""
    diagonal_window: int = 5
    """The same under a diagonal, where it is more uneven."""
    slowest_rate: float = 1 - 1e-4
    """Bounds 1/(1 - ρ) where the steps do not shrink."""
    rescale: float = 100.0
    """A field that has changed its size by this factor is weighed and probed again."""
    blow_up: float = 1e3
    """Growth of the step that ends the use of a P."""
    real_progress: float = 0.3
    """A P that cut the residual by less has shown nothing, and Newton's step is taken instead."""


@dataclass(frozen=True)
class Pinned:
    """A mass matrix or a form as the only P."""

    blow_up: float = 1e25
    """Growth of the step that is final. There is no other operator to go to."""
    retries: int = 3
    """After a blow-up, each with steps a tenth as long."""
    negligible_mass: float = 1e-8
    """Of the Jacobian's trace: the noise of a finite difference."""


@dataclass(frozen=True)
class Rounding:
    """Telling rounding error from a stall."""

    ulps: float = 2.0
    """A shift of x by this many units in the last place shows how much rounding moves a step."""
    idle_ulps: float = 1e3
    """A step of Newton's that changes only so many last units has gained nothing."""
    spread: float = 10.0
    """An ill-conditioned solve gathers rounding error in one mode, where it varies widely."""
    stalled: float = 0.5
    """A step that shrinks by less than this may be rounding error,"""
    suspect: float = 0.35
    """but only below eps to this power, times x: enough for a condition number of 1e10."""
    luck: float = 3.0
    """The rounding error in ‖F‖ varies by about this factor from one iterate to the next."""


@dataclass(frozen=True)
class StiffRows:
    """Finding rows in which P is far stiffer than the Jacobian."""

    margin: float = 30.0
    """A row that changes this many times less than its size is not being iterated on. A random
    probe can understate its stiffness by as much, and a false alarm costs a Jacobian."""
    released: float = 1e3
    """A row that has fallen by this factor in one iteration may have dropped out of contact."""
    far: float = 1e4
    """Iterates within this many allowed errors show how the rows behave. A row that has fallen by
    this factor, from the level of `quantile`, hides nothing."""
    quantile: float = 0.2
    """Of the first residual's rows: low enough to be free of penalty terms."""


@dataclass(frozen=True)
class Root:
    """Checking that a root is Newton's, by the predicted contraction of Newton's first step."""

    limit: float = 0.5
    """Below this, Kantorovich's theorem leaves one root in reach."""
    sure: float = 0.1
    """Below this, a stale P cannot have hidden the limit. Between the two, the step is solved for
    with the true Jacobian and followed by a second."""
    linear: float = 1e-9
    """Below this the problem is linear to within the noise of the probe."""
    probe: float = 0.125
    """Where between start and root F is sampled: near enough to the start to give Newton's
    tangent, and far enough to stay above rounding error."""
    refinements: int = 6
    """Iterations for a solve with the true Jacobian. It needs one digit."""
    reusable: float = 0.03
    """A contraction below this is not measured again while a run is smooth,"""
    smooth: float = 0.01
    """which it is while predictions leave less than this share of the residual,"""
    reuses: int = 3
    """for this many solves."""


@dataclass(frozen=True)
class Count:
    """The factors by which a predicted residual or error of Newton's may be off."""

    unmeasured: float = 30.0
    """If it follows from quadratic convergence alone."""
    growth: float = 1.5
    """For each solve since it was measured."""
    stale: float = 5.0
    """If it rests on P in place of the Jacobian."""
    reused: float = 2.0
    """If it is an earlier solve's, in a smooth run."""


@dataclass(frozen=True)
class Audit:
    """Measuring the linear rate that the script's Jacobian or solver leaves to its iteration."""

    exact: float = 1e-6
    """Below this it cannot be told from the error of a finite difference."""
    predictable: float = 0.01
    """Up to this it gives the count to within one. Beyond, only the script's own steps do."""
    interval: int = 32
    """Solves between two measurements, at most. The first few come sooner."""
    recall: int = 4
    """Solves between two looks for state that a callback hides. A look costs two residuals."""


@dataclass(frozen=True)
class Front:
    """Finding a front that runs into an unstable state."""

    share: float = 0.02
    """Fewer quiet rows than this are only where the change crosses zero."""
    growth: float = 1e-3
    """A disturbance that grows by less in one step needs thousands of steps to matter."""
    interval: int = 8
    """Solves between two looks. A look costs two residuals a field."""


@dataclass(frozen=True)
class Newton:
    """Newton's own steps."""

    fast: float = 0.1
    """A step that gains a digit is in the quadratic range, and its Jacobian is fit to keep."""
    slow: float = 0.9
    """A step that contracts less has gained next to nothing."""
    patience: int = 3
    """Steps that gain nothing, before the iteration is given up."""
    usual_steps: int = 3
    """Newton's count, until a solve has shown it."""
    batch_steps: int = 16
    """Steps in C with no watch kept on them. A solve that needs more is in some trouble."""
    refined: float = 1e-10
    """Iterative refinement to this accuracy is as good as a direct solve."""
    halvings: int = 10
    """Tried in one step of our own line search."""
    overshoot: tuple[float, float] = (100.0, 1e12)
    """The rise in ‖F‖ that such a step may leave, if its Jacobian is singular and if it is not.
    A degenerate problem converges only from far out, at two steps for each digit."""


@dataclass(frozen=True)
class RunOff:
    """A singular Jacobian gives a huge step, and relative tests then pass far from any root."""

    growth: float = 1e6
    """Of ‖x‖, that raises the suspicion."""
    drop: float = 1e-3
    """Of ‖F‖, that clears it."""
    drop_at_rest: float = 0.1
    """Enough if every field has come to rest: an ill-conditioned F has little room to fall."""


@dataclass(frozen=True)
class Prediction:
    """The first guess."""

    order: int = 10
    """Steps remembered."""
    same: float = 0.02
    """States or lengths that differ by less than this share of an increment are taken as equal."""
    rescale: float = 10.0
    """A new length for the guess must promise this gain in ‖F‖², and be no more times as long."""
    useful: float = 0.7
    """If no guess would have come nearer than this share of the increment, none is made."""
