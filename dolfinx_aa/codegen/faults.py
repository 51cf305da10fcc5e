"""Turns any error in setting up a kernel into a refusal, so that the stock assembler takes over."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported


class _FailedElsewhere(BaseException):
    """Another rank has left the guarded block. No handler inside the block may catch this."""


class _Guarded(Collective):
    """Ranks that ask, before each reduction, whether one of them has failed on the way to it."""

    def __init__(self, ranks: Collective) -> None:
        super().__init__(ranks.comm)
        self._ranks = ranks

    def sum(self, values: np.ndarray) -> np.ndarray:
        if problem := self._ranks.first(None):
            raise _FailedElsewhere(problem)
        return self._ranks.sum(values)


def describe(error: Exception) -> str:
    """An error as the note of a result."""
    if isinstance(error, Unsupported):
        return str(error)
    cause = str(error).partition("\n")[0][:200]
    return f"its set-up did not go as expected ({type(error).__name__}: {cause})"


@contextmanager
def refusing_on_error() -> Iterator[None]:
    """Raise `Unsupported` in place of any error in a block that sends no messages."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        raise Unsupported(describe(error)) from error


@contextmanager
def guarded(ranks: Collective) -> Iterator[Collective]:
    """Raise `Unsupported` on all ranks in place of an error on any. Collective.

    A rank that fails meets the others at their next reduction. So the block must reduce through
    the ranks that this yields, and do so just before it lets DOLFINx or PETSc communicate.
    """
    if isinstance(ranks, _Guarded):  # the outermost block answers for all
        yield ranks
        return
    try:
        with refusing_on_error():
            yield ranks if ranks.size == 1 else _Guarded(ranks)
    except _FailedElsewhere as failure:
        raise Unsupported(str(failure)) from None
    except Unsupported as refusal:
        problem = ranks.first(str(refusal))
        if problem == str(refusal):
            raise
        raise Unsupported(problem) from refusal
    if problem := ranks.first(None):
        raise Unsupported(problem)
