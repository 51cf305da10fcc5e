"""Random numbers that are the same in every run. A shorter draw is the start of a longer one.

They come from Python's generator, as importing NumPy's takes longer than a small solve.
"""

import random

import numpy as np

_MOST_AT_ONCE = 2**24  # bytes; the generator counts bits in a C int


def bits(seed: int, count: int) -> np.ndarray:
    """Unsigned integers of 64 bits."""
    return _words(seed, count, np.dtype(np.uint64))


def uniform(seed: int, count: int, low: float = 0.0, high: float = 1.0) -> np.ndarray:
    """Real numbers strictly between the bounds."""
    return low + (high - low) / 2**32 * (_words(seed, count, np.dtype(np.uint32)) + 0.5)


def _words(seed: int, count: int, kind: np.dtype) -> np.ndarray:
    generator, size, drawn = random.Random(seed), count * kind.itemsize, bytearray()
    while len(drawn) < size:
        drawn += generator.randbytes(min(size - len(drawn), _MOST_AT_ONCE))
    return np.frombuffer(drawn, kind)
