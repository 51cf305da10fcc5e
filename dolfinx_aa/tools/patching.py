"""``with dolfinx_aa.patched():``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx_aa import AndersonImplicitizedSolver, AndersonSNES, NonlinearProblem
from dolfinx_aa.result import Result
from dolfinx_aa.tools.swapping import STOCK, swapped
from dolfinx_aa.tools.visitor import VisitingSNES

_open_defaults: list[dict[str, Any]] = [{}]


@contextmanager
def patched(**defaults: Any) -> Iterator[None]:
    """Make `NewtonSolver`, `NonlinearProblem` and `PETSc.SNES` build solvers that use the plug-in.

    This holds inside the block, also in modules that have imported them under those names. A solver
    stays what it was built as. Where DOLFINx has dropped `NewtonSolver` and its problem class, the
    block can still import them.

    Args:
        **defaults: Options of `AndersonImplicitizedSolver` for every solver that the block builds.
            They are added to those of an enclosing block.
    """
    defaults = _open_defaults[-1] | defaults
    AndersonSNES(**defaults)  # refuses a bad option here, and not deep inside a library
    _open_defaults.append(defaults)
    try:
        with swapped(plugin_classes(defaults)):
            yield
    finally:
        _open_defaults.pop()


class Usage:
    """Whether any of the swapped solvers has solved."""

    def __init__(self) -> None:
        self._has_solved = False
        self._contexts: list[AndersonSNES] = []

    def note_solve(self) -> None:
        """One is about to."""
        self._has_solved = True
        self._contexts.clear()

    def watch(self, context: AndersonSNES) -> None:
        """Follow a problem's SNES, which a script may call without the problem's ``solve``."""
        if not self.has_solved():
            self._contexts.append(context)

    def has_solved(self) -> bool:
        """The answer so far."""
        if any(context.result is not None for context in self._contexts):
            self.note_solve()
        return self._has_solved


def plugin_classes(defaults: dict[str, Any], usage: Usage | None = None) -> dict[str, type]:
    """The plug-in's classes with these defaults, under the names of those that they replace."""
    usage = usage or Usage()
    return {
        "NewtonSolver": _named_as_base(_newton_solver(defaults, usage)),
        "NonlinearProblem": _named_as_base(_nonlinear_problem(defaults, usage)),
        "SNES": _named_as_base(_snes(defaults, usage)),
    }


def _named_as_base(cls: Any) -> type:
    cls.__name__ = cls.__base__.__name__
    cls.__doc__ = cls.__base__.__doc__
    return cls


def _newton_solver(defaults: dict[str, Any], usage: Usage) -> type:
    class Solver(AndersonImplicitizedSolver):
        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            super().__init__(*arguments, **defaults | keywords)

        def solve(self, *arguments: Any, **keywords: Any) -> Any:
            usage.note_solve()
            return super().solve(*arguments, **keywords)

    return Solver


def _nonlinear_problem(defaults: dict[str, Any], usage: Usage) -> type:
    stock = STOCK["NonlinearProblem"]

    class Problem(NonlinearProblem):
        # A subclass may skip the constructor, as dolfinx_mpc's does. Its SNES is swapped instead.
        _is_plugin = False

        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            if not isinstance(self, Problem):  # an earlier subclass calls its base by name
                stock.__init__(self, *arguments, **keywords)
                return
            self._is_plugin = True
            super().__init__(*arguments, **defaults | keywords)
            usage.watch(self._context)

        @property
        def result(self) -> Result | None:
            return super().result if self._is_plugin else self.solver.getPythonContext().result

        def solve(self) -> Any:
            usage.note_solve()
            return super().solve() if getattr(self, "_is_plugin", False) else stock.solve(self)

    return Problem


def _snes(defaults: dict[str, Any], usage: Usage) -> type:
    stock = STOCK["SNES"]

    def visitor_of(snes: Any) -> VisitingSNES:
        """It is kept in the PETSc object, and so lasts as long as the SNES's other settings."""
        if (visitor := snes.getAttr("__visitor__")) is None:
            visitor = VisitingSNES(**defaults)
            snes.setAttr("__visitor__", visitor)
        return visitor

    def free(snes: Any) -> None:
        if snes.handle and (visitor := snes.getAttr("__visitor__")):
            visitor.reset(snes)

    class SNES(stock):  # type: ignore[valid-type, misc]
        def solve(self, b: Any = None, x: Any = None) -> None:
            usage.note_solve()
            if self.getType() == "python":  # the plug-in already, or a solver of the script's own
                stock.solve(self, b, x)
            else:
                visitor_of(self).run(self, b, x)

        def setFromOptions(self) -> None:
            stock.setFromOptions(self)
            visitor_of(self).read_options(self)

        def getPythonContext(self) -> Any:
            return stock.getPythonContext(self) if self.getType() == "python" else visitor_of(self)

        def reset(self) -> None:
            free(self)
            stock.reset(self)

        def destroy(self) -> Any:
            free(self)
            return stock.destroy(self)

    return SNES
