"""The example with bounds, and the harness on a case that has them."""

import json

from support.commands import last_number, python, with_newton


def test_the_obstacle_has_the_counts_and_the_contact_of_stock():
    ours = python("examples/obstacle.py")
    assert ours.stdout == python("-c", with_newton("obstacle.py")).stdout
    assert last_number(ours) > 0


def test_the_harness_keeps_to_the_bounds_in_its_reference():
    run = python("-m", "benchmarks.measure", "damage", "auto", "--steps", 2, "--error")
    record = json.loads(run.stdout)
    assert record["converged"] and record["error"] < 1e-8
