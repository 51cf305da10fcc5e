"""Newton's classes, made to hand each solve to a trial."""

from functools import partial
from typing import Any

from dolfinx import fem

from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.newton_twin import SETTERS, NewtonTwin
from dolfinx_aa.tools.snes_twin import SnesTwin
from dolfinx_aa.tools.swapping import STOCK
from dolfinx_aa.tools.trial import Trial


def comparing_classes(trial: Trial) -> dict[str, type]:
    """Subclasses of DOLFINx's classes that keep Newton's answer, by name."""
    return {"NewtonSolver": _newton_solver(trial), "NonlinearProblem": _nonlinear_problem(trial)}


def _newton_solver(trial: Trial) -> type:
    stock = STOCK["NewtonSolver"]

    class NewtonSolver(stock):  # type: ignore[valid-type, misc]
        def __init__(self, comm: Any, problem: Any) -> None:
            calls = self._trial_calls = dict[str, tuple]()
            with Stopwatch() as built:
                stock.__init__(self, comm, problem)
            site = trial.site_of(self, "NewtonSolver")
            self._trial = site, NewtonTwin(built, comm, problem, calls)

        def solve(self, u: Any) -> Any:
            solve = partial(stock.solve, self, u)
            if not (isinstance(u, fem.Function) and hasattr(self, "_trial")):
                return solve()
            return trial.compare(*self._trial, self, [u], solve)

    def record(name: str) -> None:
        def setter(self: Any, *arguments: Any, **keywords: Any) -> None:
            getattr(stock, name)(self, *arguments, **keywords)
            # A matrix or a vector follows its callback, in whichever order keywords name them.
            given = *arguments, *sorted(keywords.values(), key=lambda v: hasattr(v, "handle"))
            vars(self).setdefault("_trial_calls", {})[name] = given

        setattr(NewtonSolver, name, setter)

    for name in SETTERS:
        record(name)
    return NewtonSolver


def _nonlinear_problem(trial: Trial) -> type:
    stock = STOCK["NonlinearProblem"]

    class NonlinearProblem(stock):  # type: ignore[valid-type, misc]
        def __init__(self, F: Any, u: Any, **keywords: Any) -> None:
            with Stopwatch() as built:
                stock.__init__(self, F, u, **keywords)
            site = trial.site_of(self, "NonlinearProblem")
            self._trial = site, SnesTwin(built, self, F, u, keywords)

        def solve(self) -> Any:
            solve = partial(stock.solve, self)
            if not hasattr(self, "_trial"):  # a subclass with a constructor of its own
                return solve()
            unknowns = list(self.u) if isinstance(self.u, list | tuple) else [self.u]
            return trial.compare(*self._trial, self, unknowns, solve)

    return NonlinearProblem
