"""The harness from end to end, short enough to run on each DOLFINx that it supports."""

import json

import pytest

from support.commands import python


@pytest.mark.parametrize("case", ["fitzhugh-nagumo", "p-laplacian"])
def test_the_plugin_and_newton_are_measured_to_the_same_answer(case):
    ours, newton = (
        json.loads(python("-m", "benchmarks.measure", case, method, "--steps", 2).stdout)
        for method in ("auto", "newton")
    )
    assert ours["converged"] and newton["converged"]
    assert ours["solution_norm"] == pytest.approx(newton["solution_norm"], rel=1e-6)
