"""A differential test of the plug-in against DOLFINx's Newton, on problems drawn from a seed.

`generator` draws a problem and a script's settings, `runner` marches it with both solvers, `judge`
says what went wrong and `summary` adds it up. Nothing here needs more than DOLFINx.
"""

from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx
