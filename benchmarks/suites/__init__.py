"""asv suites. asv imports this folder alone, so the rest of the checkout is added here."""

import sys
from pathlib import Path

# Last, so that the dolfinx_aa of the commit being measured comes first.
sys.path.append(str(Path(__file__).resolve().parents[2]))
