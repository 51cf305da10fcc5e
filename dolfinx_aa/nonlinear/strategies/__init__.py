"""One strategy for each phase. A new one is a file, a line here, and its rows in `transitions`."""

from dolfinx_aa.nonlinear.strategies.accelerated import Accelerated
from dolfinx_aa.nonlinear.strategies.backtrack import Backtrack
from dolfinx_aa.nonlinear.strategies.base import Strategy
from dolfinx_aa.nonlinear.strategies.batched_newton import BatchedNewton
from dolfinx_aa.nonlinear.strategies.damping import Damping
from dolfinx_aa.nonlinear.strategies.descent import Descent
from dolfinx_aa.nonlinear.strategies.homotopy import Homotopy
from dolfinx_aa.nonlinear.strategies.newton import Newton
from dolfinx_aa.nonlinear.strategies.pinned import Pinned
from dolfinx_aa.nonlinear.strategies.pseudo_time import LocalTime, PseudoTime
from dolfinx_aa.nonlinear.strategies.refine import Refine
from dolfinx_aa.nonlinear.strategies.replay import Replay
from dolfinx_aa.nonlinear.strategies.start import Start
from dolfinx_aa.trace import Phase

STRATEGIES: dict[Phase, type[Strategy]] = {
    Phase.START: Start,
    Phase.ACCELERATED: Accelerated,
    Phase.NEWTON: Newton,
    Phase.BATCH: BatchedNewton,
    Phase.REFINE: Refine,
    Phase.REPLAY: Replay,
    Phase.BACKTRACK: Backtrack,
    Phase.DESCENT: Descent,
    Phase.HOMOTOPY: Homotopy,
    Phase.LOCAL_TIME: LocalTime,
    Phase.DAMPING: Damping,
    Phase.PSEUDO_TIME: PseudoTime,
    Phase.PINNED: Pinned,
}
