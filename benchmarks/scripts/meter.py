"""Times and counts the solves of a script, with Newton or with the plug-in."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_aa

from ..running.stopwatch import Stopwatch
from . import newton

_PARTS = ("residual", "operator", "acceleration", "communication")
_TIMES = ("seconds", "waited_seconds")


class Meter:
    """This rank's totals. It sends no message until `summary`, and keeps no solver alive."""

    def __init__(self) -> None:
        self._totals: dict[str, float] = Counter()  # type: ignore[assignment]
        self._stopwatch = Stopwatch(MPI.COMM_WORLD.size)
        self._largest: dict[str, Any] = {"unknowns": 0}
        self._is_timing, self._last_converged, self._operator = False, False, ""

    @contextmanager
    def watching(self, method: str) -> Iterator[None]:
        """Make every solver "auto" or "newton", whichever class the script names. Use it once."""
        for name, stock in newton.STOCK.items():
            for cls in (stock, getattr(dolfinx_aa, name)):
                cls.__init__ = self._timed(cls.__init__)
                cls.solve = self._timed(cls.solve, is_solve=True)
        if method == "auto":
            with dolfinx_aa.patched():
                yield
            return
        newton.restore()
        yield

    def summary(self, comm: MPI.Intracomm) -> dict[str, Any]:
        """The fields of a record; without ``steps`` if nothing was solved. Collective."""
        self._totals["seconds"] = self._stopwatch.seconds
        self._totals["waited_seconds"] = self._stopwatch.waited_seconds
        totals, largest, converged, operator = zip(
            *comm.allgather((self._totals, self._largest, self._last_converged, self._operator)),
            strict=True,
        )
        if not (solvers := [each for each in totals if each["steps"]]):
            return {}
        size = max(largest, key=lambda each: each["unknowns"])
        squares = sum(each["squares"] for each in largest if each["unknowns"] == size["unknowns"])
        counts = "steps", "failed_steps", "sub_iterations", "linear_iterations", "jacobians"
        record: dict[str, Any] = {name: max(each[name] for each in solvers) for name in counts}
        record |= {part: sum(each[part] for each in solvers) / comm.size for part in _PARTS}
        record |= {name: max(each[name] for each in solvers) for name in _TIMES}
        record["note"] = operator[0]
        record |= {"unknowns": size["unknowns"], "dimension": size["dimension"]}
        record |= {"solution_norm": squares**0.5, "converged": True}
        if size["ranks"] != comm.size:
            note = f"the script's mesh is on {size['ranks']} of {comm.size} ranks: use COMM_WORLD"
            return record | {"converged": False, "note": note}
        if not all(converged):
            return record | {"converged": False, "note": "the last solve did not converge"}
        if failed := record["failed_steps"]:
            record["note"] = f"{record['note']} ({failed} solves failed)".strip()
        return record

    def _timed(self, function: Callable[..., Any], is_solve: bool = False) -> Any:
        @functools.wraps(function)
        def timed(solver: Any, *arguments: Any, **keywords: Any) -> Any:
            if self._is_timing:  # a base class, or a solve inside a callback
                return function(solver, *arguments, **keywords)
            self._is_timing = True
            outcome = None
            self._stopwatch.start()
            try:
                return (outcome := function(solver, *arguments, **keywords))
            finally:
                self._stopwatch.stop()
                self._is_timing = False
                if is_solve:
                    self._count(solver, outcome)
                    self._size_up(next(iter([*arguments, *keywords.values()]), None), solver)

        return timed

    def _count(self, solver: Any, outcome: Any) -> None:
        result = getattr(solver, "result", None)
        if isinstance(result, dolfinx_aa.Result):
            self._operator = result.operator
            for part in _PARTS:
                self._totals[part] += getattr(result.timings, part)
        else:
            result = newton.result_of(solver, outcome)
        self._last_converged = outcome is not None and result.converged
        self._totals["steps"] += 1
        self._totals["failed_steps"] += not self._last_converged
        self._totals["sub_iterations"] += result.sub_iterations
        self._totals["linear_iterations"] += result.linear_iterations
        self._totals["jacobians"] += result.jacobian_assemblies

    def _size_up(self, u: Any, solver: Any) -> None:
        """Keep the size of the largest problem, and the norm of its latest answer."""
        u = getattr(solver, "u", None) if u is None else u
        blocks = list(u) if isinstance(u, list | tuple) else [u]
        if not all(hasattr(w, "function_space") for w in blocks):  # the solver has said so
            return
        unknowns = sum(w.x.index_map.size_global * w.x.block_size for w in blocks)
        if unknowns >= self._largest["unknowns"]:
            owned = [w.x.array[: w.x.index_map.size_local * w.x.block_size] for w in blocks]
            mesh = blocks[0].function_space.mesh
            self._largest = {"unknowns": unknowns, "ranks": mesh.comm.size}
            self._largest["squares"] = sum(float(np.vdot(x, x).real) for x in owned)
            self._largest["dimension"] = mesh.topology.dim
