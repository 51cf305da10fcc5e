"""Compiles C, keeps the result in a cache, and loads it."""


class Unsupported(Exception):
    """Compiled code does not cover this. The message says why, for the result record."""


class Deferred(Unsupported):
    """Compiled code will cover this, once it has been built."""
