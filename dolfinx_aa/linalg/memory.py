"""The memory that a factor may take, and what it gives back."""

import ctypes
from contextlib import suppress

from dolfinx_aa.machine import free_bytes

__all__ = ["free_bytes", "give_back"]


def give_back() -> None:
    """Return freed pages to the system. The C library keeps them, in holes too small to reuse."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
