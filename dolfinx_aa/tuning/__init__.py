"""The thresholds of a solve, in groups that a test can replace, each with its reason.

Prices are in `policy.costs` and `linear`. The limits of `linalg` and `codegen` stand beside their
code.
"""

from dataclasses import dataclass

from dolfinx_aa.tuning.compilation import Compilation
from dolfinx_aa.tuning.linear import Factor, Krylov, Multigrid, Selection
from dolfinx_aa.tuning.nonlinear import (
    Acceleration,
    Accuracy,
    Audit,
    Count,
    Front,
    Newton,
    Pinned,
    Prediction,
    Root,
    Rounding,
    RunOff,
    StiffRows,
)
from dolfinx_aa.tuning.rescue import Rescue


@dataclass(frozen=True)
class Tuning:
    """All the groups."""

    accuracy: Accuracy = Accuracy()
    acceleration: Acceleration = Acceleration()
    pinned: Pinned = Pinned()
    rounding: Rounding = Rounding()
    stiff_rows: StiffRows = StiffRows()
    root: Root = Root()
    count: Count = Count()
    audit: Audit = Audit()
    front: Front = Front()
    newton: Newton = Newton()
    rescue: Rescue = Rescue()
    run_off: RunOff = RunOff()
    selection: Selection = Selection()
    krylov: Krylov = Krylov()
    multigrid: Multigrid = Multigrid()
    factor: Factor = Factor()
    prediction: Prediction = Prediction()
    compilation: Compilation = Compilation()


DEFAULT = Tuning()
