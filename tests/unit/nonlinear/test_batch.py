"""The loop in C, against the script's test in Python."""

from dataclasses import asdict, replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linear.banded import SOURCES
from dolfinx_aa.nonlinear import batch
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.trace import Phase
from support.scalar import as_c_calls, square_root

pytestmark = [pytest.mark.serial, pytest.mark.real]
bounds = st.sampled_from([0.0, 1e-3, 1e-7, 1e-11])


@given(
    st.builds(Tolerances, st.integers(0, 2), bounds, bounds, st.booleans(), bounds, bounds, bounds),
    st.floats(1.5, 30),
)
def test_c_stops_where_python_does(tolerances, x):
    tolerances = replace(tolerances, residual_atol=tolerances.residual_atol or 1e-13)
    equation = square_root(2, x, any_solver=True, fused=True)
    equation.can_fill = True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "_assembly", as_c_calls)
        in_python = equation.solve(tolerances)
    answer, equation.x = equation.x, x
    in_c = equation.solve(tolerances)
    if Phase.BATCH not in in_c.trace.phases:  # so many steps are no longer the cheapest way
        assert in_python.newton_iterations > 3
        return
    assert Phase.NEWTON in in_python.trace.phases and Phase.NEWTON not in in_c.trace.phases
    assert (in_c.reason, in_c.newton_iterations) == (in_python.reason, in_python.newton_iterations)
    assert equation.x == pytest.approx(answer, rel=1e-8)


def test_a_struct_takes_its_fields_by_name_and_no_others():
    native = Native(Collective(None), *SOURCES)
    values = {"longest_step": 2.5, "full_step_below": 1.0, "max_it": 7, **asdict(Tolerances())}
    request = native.struct("Request", **values)
    assert (request.max_it, request.longest_step) == (7, 2.5)
    with pytest.raises(TypeError, match="misspelt"):
        native.struct("Request", misspelt=1, **values)
    del values["max_it"]
    with pytest.raises(TypeError, match="max_it"):
        native.struct("Request", **values)
