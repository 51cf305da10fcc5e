"""Builds ahead what a later run of a script may ask for, whatever the size of its mesh."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from dolfinx_aa.codegen.factors import TangentKernel
from dolfinx_aa.codegen.jacobian import MatrixAssembler
from dolfinx_aa.codegen.matrix import FusedForm
from dolfinx_aa.codegen.vector import agreed_integrals
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, prebuilt
from dolfinx_aa.jit.native import Native
from dolfinx_aa.jit.schedule import compiling_at_once
from dolfinx_aa.problem.callbacks import StockForms

_is_preparing: ContextVar[bool] = ContextVar("preparing", default=False)


@contextmanager
def preparing() -> Iterator[None]:
    """Make solvers in this block wait for the compiler, and `build_ahead`. Collective."""
    token = _is_preparing.set(True)
    try:
        with compiling_at_once():
            yield
    finally:
        _is_preparing.reset(token)


def build_ahead(ranks: Collective, forms: StockForms | None) -> None:
    """If `preparing`, build what only some linear solvers use. Collective."""
    if not _is_preparing.get():
        return
    for files in prebuilt.LIBRARIES:
        with suppress(Unsupported):
            Native(ranks, *files)
    if not (forms and forms.jacobian):
        return
    with suppress(Unsupported):
        MatrixAssembler(ranks, forms.jacobian)
    with suppress(Unsupported):
        for form in (form for row in forms.jacobian for form in row if form is not None):
            for integral in agreed_integrals(ranks, form):
                TangentKernel(ranks, form, integral)
    blocks = forms.jacobian_diagonal
    for block in filter(None, blocks):
        with suppress(Unsupported):
            FusedForm(ranks, block, "diagonal")
    if len(blocks) == 1 and blocks[0]:
        with suppress(Unsupported):
            FusedForm(ranks, blocks[0], "matrix")
