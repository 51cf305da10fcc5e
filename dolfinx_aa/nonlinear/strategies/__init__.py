"""One strategy for each phase. A new one is a file, a line here, and its rows in `transitions`."""

from dolfinx_aa.nonlinear.strategies.accelerated import Accelerated
from dolfinx_aa.nonlinear.strategies.backtrack import Backtrack
from dolfinx_aa.nonlinear.strategies.base import Strategy
from dolfinx_aa.nonlinear.strategies.batched_newton import BatchedNewton
from dolfinx_aa.nonlinear.strategies.newton import Newton
from dolfinx_aa.nonlinear.strategies.pinned import Pinned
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
    Phase.PINNED: Pinned,
}
