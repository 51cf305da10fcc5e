"""What cases and scripts share in a weak scaling study."""

import argparse
from typing import Any

from ..errors import UsageError

DT_POWER = 2.0
"""Δt ∝ h² keeps the ratio of stiffness to mass in a diffusive problem, and so the iterations."""


def weak_labels(given: argparse.Namespace) -> dict[str, Any]:
    """The fields that tell a weak study from a strong one."""
    if given.dt_power is not None and not given.weak:
        raise UsageError("--dt-power applies only with --weak.")
    power = DT_POWER if given.dt_power is None else given.dt_power
    return {"weak": given.weak} | ({"dt_power": power} if given.weak else {})
