"""Newton's classes, made to hand each solve to a trial."""

from contextlib import suppress
from functools import partial
from typing import Any

from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.interfaces.discovery import candidates
from dolfinx_aa.tools import origin
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.dropped import HAS_NEWTON_SOLVER, UncomparedSolver
from dolfinx_aa.tools.newton_twin import SETTERS, NewtonTwin
from dolfinx_aa.tools.problem_twin import ProblemTwin
from dolfinx_aa.tools.snes_twin import SnesTwin
from dolfinx_aa.tools.swapping import STOCK
from dolfinx_aa.tools.trial import Trial
from dolfinx_aa.tools.unknowns import Unknowns


def comparing_classes(trial: Trial) -> dict[str, type]:
    """Subclasses of the stock classes that keep Newton's answer, by name."""
    return {
        "NewtonSolver": _newton_solver(trial) if HAS_NEWTON_SOLVER else UncomparedSolver,
        "NonlinearProblem": _nonlinear_problem(trial),
        "SNES": _snes(trial),
    }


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
            return trial.compare(*self._trial, self, Unknowns([u]), solve)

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
            site = self._trial_site = trial.site_of(self, "NonlinearProblem")
            with Stopwatch() as built:
                stock.__init__(self, F, u, **keywords)
            self._trial = site, ProblemTwin(built, self, F, u, keywords)

        def solve(self) -> Any:
            solve = partial(stock.solve, self)
            if not hasattr(self, "_trial"):  # a subclass built its SNES, which compares itself
                return solve()
            functions = list(self.u) if isinstance(self.u, list | tuple) else [self.u]
            return trial.compare(*self._trial, self.solver, Unknowns(functions), solve)

    return NonlinearProblem


def _snes(trial: Trial) -> type:
    stock = STOCK["SNES"]

    def twin_of(snes: Any) -> SnesTwin | None:
        """It is kept in the PETSc object, and so lasts as long as the SNES's other settings."""
        return snes.getAttr("__twin__") if snes.handle else None

    class SNES(stock):  # type: ignore[valid-type, misc]
        def __new__(cls) -> Any:
            snes = stock.__new__(cls)
            if (problem := _problem_being_built(snes)) is None:
                snes._trial_site = trial.site_of(snes, "SNES")
            else:
                known = vars(problem).get("_trial_site")
                snes._trial_site = known or trial.site_of(problem, "NonlinearProblem")
            return snes

        def create(self, comm: Any = None) -> Any:
            stock.create(self, comm)
            self.setAttr("__twin__", SnesTwin())
            return self

        def setFromOptions(self) -> None:
            stock.setFromOptions(self)
            if twin := twin_of(self):
                with suppress(TypeError, ValueError):  # the twin's solve reports a bad one
                    twin.context.read_options(self)

        def solve(self, b: Any = None, x: Any = None) -> None:
            solve = partial(stock.solve, self, b, x)
            twin = twin_of(self)
            if not (twin and trial.is_comparing and (vector := x or self.getSolution())):
                return solve()
            held = candidates(self.getFunction()[1], vector.getSize())
            unknowns = Unknowns([], vector, b, held)
            return trial.compare(self._trial_site, twin, self, unknowns, solve)

        def reset(self) -> None:
            if twin := twin_of(self):
                twin.destroy()
            stock.reset(self)

        def destroy(self) -> Any:
            if twin := twin_of(self):
                twin.destroy()
            return stock.destroy(self)

    return SNES


def _problem_being_built(snes: Any) -> object:
    """The `NonlinearProblem` whose constructor is making this SNES, if one is."""
    if not compat.HAS_SNES_PROBLEM:  # the name is that of `NewtonSolver`'s problem
        return None
    owners = map(origin.constructed_by, origin.callers(snes))
    return next((each for each in owners if isinstance(each, STOCK["NonlinearProblem"])), None)
