"""The error that a command reports in one line."""


class UsageError(ValueError):
    """Bad input on the command line."""
