"""Makes a small problem take the paths that a large one does."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

_UNKNOWNS, _CELLS = 7e4, 4.2e5  # P1 on tetrahedra


@contextmanager
def priced_as_large_3d() -> Iterator[None]:
    """Solvers first used in this block choose as they would on a large 3D mesh."""
    from dolfinx_aa.policy import costs

    size_of = costs.size_of

    def as_large(evaluator: Any) -> costs.Size:
        size = size_of(evaluator)
        work = size.fused_work * _CELLS / size.cells
        return size._replace(
            unknowns=_UNKNOWNS, cells=_CELLS, width=4, dimension=3, fused_work=work
        )

    with patch.object(costs, "size_of", as_large):
        yield
