"""Hides DOLFINx's notices about NewtonSolver, which the harness uses on purpose."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_STDERR = 2


@contextmanager
def no_deprecation_notices() -> Iterator[None]:
    """Drop Python's warnings, and the lines that C++ writes to stderr. Other lines pass."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as caught, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        original = os.dup(_STDERR)
        os.dup2(caught.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(original, _STDERR)
            os.close(original)
            caught.seek(0)
            os.write(_STDERR, b"".join(line for line in caught if b"is deprecated" not in line))
