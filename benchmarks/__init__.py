"""Cases, baseline methods, studies and reports. Importing this starts no MPI."""

import os

# Before NumPy loads: BLAS threads would fight the other ranks, and blur every timing.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Counts must repeat, and a warm-up must leave nothing to compile.
os.environ.setdefault("DOLFINX_AA_REPRODUCIBLE", "1")
