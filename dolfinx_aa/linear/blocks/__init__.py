"""The Jacobian as blocks between the unknown's subspaces, and the preconditioners built on them.

subspaces → assembled (cut from the user's matrix) or matrix_free (from the forms)
          → multigrid on each field, and schur on a constraint → solver
"""
