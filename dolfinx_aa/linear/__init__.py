"""The linear solvers. A new one is a file with a `LinearSolver`, and a line in `CANDIDATES`."""

from dolfinx_aa.linear.banded import BandedJacobian
from dolfinx_aa.linear.base import LinearSolver
from dolfinx_aa.linear.blocks.solver import BlockJacobian
from dolfinx_aa.linear.diagonal import Diagonal
from dolfinx_aa.linear.factored import FactoredJacobian
from dolfinx_aa.linear.inexact import InexactJacobian
from dolfinx_aa.linear.krylov import IncompleteJacobian, MultigridJacobian, SplitJacobian
from dolfinx_aa.linear.mumps import MumpsJacobian
from dolfinx_aa.linear.users import UserJacobian

CANDIDATES: list[type[LinearSolver]] = [
    Diagonal,
    InexactJacobian,
    IncompleteJacobian,
    MultigridJacobian,
    SplitJacobian,
    BlockJacobian,
    BandedJacobian,
    FactoredJacobian,
    MumpsJacobian,
    UserJacobian,
]
"""What ``implicit="auto"`` chooses from."""
