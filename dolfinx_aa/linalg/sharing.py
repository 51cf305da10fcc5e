"""What the ranks that share a factor do together, in Python and from C."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import function_address
from dolfinx_aa.linalg import memory

T = TypeVar("T")

MEMORY_SHARE, UNCHECKED_BYTES = 0.8, 2**24
"""The share of the free memory that a factor may take, and a size that is not worth asking for."""

TIDY_BYTES = 2**22
"""From this size on, what setting up has freed is given back first, which lowers the peak."""

_Reduce: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


class Sharing:
    """The ranks of one factor.

    Attributes:
        address: That of their ``Reduce`` of shared.h; zero on one rank.
    """

    def __init__(self, ranks: Collective) -> None:
        self.ranks = ranks
        self._callback = _Reduce(partial(_reduce, ranks)) if ranks.size > 1 else None
        self.address = function_address(self._callback) if self._callback else 0

    def with_room(self, size: int, make: Callable[[], T]) -> T:
        """Make something of so many bytes, or raise MemoryError on all ranks."""
        total, shortage = self.ranks.total(size), None  # they may well be on one machine
        if size > TIDY_BYTES:
            memory.give_back()
        try:
            if total > UNCHECKED_BYTES and total > MEMORY_SHARE * (free := memory.free_bytes()):
                raise MemoryError(
                    f"{total / 1e6:.0f} MB are needed, and {free / 1e6:.0f} MB is free"
                )
            made = make()
        except MemoryError as error:
            shortage = f"The factor does not fit: {error}."
        if shortage := self.ranks.first(shortage):
            raise MemoryError(shortage)
        return made


ALONE = Sharing(Collective(None))


def _reduce(ranks: Collective, address: int, count: int, width: int) -> None:
    kind = np.dtype(f"f{width or 8}")
    values = (ctypes.c_char * (count * kind.itemsize)).from_address(address)
    ranks.in_place(np.frombuffer(values, kind), largest=not width)
