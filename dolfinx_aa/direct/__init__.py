"""A sparse LU factor in single precision, on arrays.

P needs only a few digits. The direct solvers that come with PETSc give sixteen, and on the small
fronts of a 2D mesh they spend most of their time on bookkeeping.
"""
