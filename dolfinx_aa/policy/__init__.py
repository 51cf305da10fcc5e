"""Chooses the linear solver, and the way that a solve starts, from counted work."""
