"""The script runner and the trial of ``--compare``."""
