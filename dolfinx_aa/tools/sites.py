"""What ``--compare`` records and reports for each line of a script that builds a solver."""

import linecache
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.problem.layout import Layout


@dataclass
class Site:
    """The solves of all solvers that one line of the script built."""

    place: str
    line: str
    old_name: str
    new_name: str
    solves: int = 0
    newton_seconds: float = 0.0
    plugin_seconds: float = 0.0
    first_seconds: tuple[float, float] = (0.0, 0.0)
    differences: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def compare(
        self, unknowns: list[Any], plugin: Callable[[], bool], newton: Callable[[], Any]
    ) -> Any:
        """Run both from the same state; Newton's result is kept and returned."""
        ranks = Collective(unknowns[0].function_space.mesh.comm)
        incoming = [u.x.array.copy() for u in unknowns]
        began = perf_counter()
        try:
            failure = None if plugin() else "it did not converge"
        except Exception as error:  # a trial must never end the script
            failure = f"{type(error).__name__}: {error}"
        plugin_seconds = perf_counter() - began
        answers = [u.x.array.copy() for u in unknowns]
        for u, values in zip(unknowns, incoming, strict=True):
            u.x.array[:] = values
        self.solves += 1
        began = perf_counter()
        try:
            outcome = newton()
        finally:
            newton_seconds = perf_counter() - began
            self.newton_seconds += newton_seconds
            self.plugin_seconds += plugin_seconds
            if self.solves == 1:
                self.first_seconds = newton_seconds, plugin_seconds
        if failure:
            self.failures.append(failure)
        else:
            self._measure(ranks, unknowns, answers)
        return outcome

    def _measure(self, ranks: Collective, unknowns: list[Any], answers: list[np.ndarray]) -> None:
        size = sum(u.x.index_map.size_local * u.x.block_size for u in unknowns)
        layout = Layout(ranks, unknowns, size, answers[0].dtype)
        ours, newton = layout.owned(answers), layout.owned([u.x.array for u in unknowns])
        for label, each in enumerate(layout.fields):
            own = layout.labels == label
            gap, scale = (
                ranks.max(np.abs(v[own]).max(initial=0.0)) for v in (ours - newton, newton)
            )
            self.differences[each.name] = max(
                self.differences.get(each.name, 0.0), gap / (scale or 1.0)
            )

    def report(self) -> str:
        """Times, differences and the line to change."""
        lines = [
            f"{self.place}: {self.solves} solves",
            f"  Newton      {self.newton_seconds:9.3f} s",
            f"  dolfinx_aa  {self.plugin_seconds:9.3f} s",
            f"  speed-up    {self.newton_seconds / self.plugin_seconds:9.2f} x",
        ]
        if self.solves > 1:
            newton, plugin = self.first_seconds
            later = (self.newton_seconds - newton) / (self.plugin_seconds - plugin)
            lines[-1] += f" ({later:.2f} x after the first solve, which may compile kernels)"
        for name, difference in self.differences.items():
            lines.append(f"  largest difference in {name}: {difference:.1e} of its largest value")
        if self.failures:
            lines.append(f"  dolfinx_aa failed in {len(self.failures)} solves: {self.failures[0]}")
        start = self.line.find(self.old_name)
        head = self.line[:start].rstrip("abcdefghijklmnopqrstuvwxyz_.")
        changed = f"{head}dolfinx_aa.{self.new_name}{self.line[start + len(self.old_name) :]}"
        lines += ["  To switch, import dolfinx_aa and change this line:", f"  - {self.line}"]
        lines.append(f"  + {changed}" if start >= 0 else f"    to use dolfinx_aa.{self.new_name}")
        return "\n".join(lines)


def calling_site(sites: dict[str, Site], old_name: str, new_name: str) -> Site:
    """The record of the line that called the constructor that calls this."""
    frame = sys._getframe(2)
    file, number = frame.f_code.co_filename, frame.f_lineno
    place, line = f"{file}:{number}", linecache.getline(file, number).strip()
    return sites.setdefault(place, Site(place, line, old_name, new_name))
