"""The three ways in: like NewtonSolver, as a SNES, and the script runner."""
