"""Finds a case, and runs it in this process, in another one, or under asv."""
