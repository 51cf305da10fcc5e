"""The preconditioners. A new one is a file with a `Preconditioner`, and a line in `CANDIDATES`."""

from dolfinx_aa.preconditioners.banded import BandedJacobian
from dolfinx_aa.preconditioners.base import Preconditioner
from dolfinx_aa.preconditioners.diagonal import Diagonal
from dolfinx_aa.preconditioners.factored import FactoredJacobian
from dolfinx_aa.preconditioners.inexact import InexactJacobian
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.preconditioners.krylov import IncompleteJacobian, MultigridJacobian, SplitJacobian

CANDIDATES: list[type[Preconditioner]] = [
    Diagonal,
    InexactJacobian,
    IncompleteJacobian,
    MultigridJacobian,
    SplitJacobian,
    BandedJacobian,
    FactoredJacobian,
    UserJacobian,
]
"""What ``implicit="auto"`` chooses from."""
