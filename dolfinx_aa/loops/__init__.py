"""Acceleration of a loop that the user writes. It needs only NumPy."""
