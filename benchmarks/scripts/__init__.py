"""Scaling studies and histories of a user's own script, which needs no edit."""
