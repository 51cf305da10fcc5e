"""Where this package runs from: a clone, as `benchmarks`, or an installed copy.

Both names must work, so the package imports its own modules by relative names only.
"""

from pathlib import Path

INSTALLED_NAME, INSTALLED_MESHES = "dolfinx_aa_benchmarks", "dolfinx_aa_meshes"
PACKAGE = __package__ or INSTALLED_NAME
IS_INSTALLED = PACKAGE == INSTALLED_NAME
MESHES = INSTALLED_MESHES if IS_INSTALLED else "meshes"
PROGRAM = "dolfinx-aa" if IS_INSTALLED else "python -m benchmarks"
ROOT = Path(__file__).resolve().parents[1]
HAS_CLONE = (ROOT / "benchmarks" / "location.py").exists() and (ROOT / "asv.conf.json").exists()
"""Also true of an editable install."""
