"""``with dolfinx_aa.patched():``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx_aa import AndersonImplicitizedSolver, AndersonSNES, NonlinearProblem
from dolfinx_aa.tools.swapping import swapped

_open_defaults: list[dict[str, Any]] = [{}]


@contextmanager
def patched(**defaults: Any) -> Iterator[None]:
    """Make DOLFINx's `NewtonSolver` and `NonlinearProblem` build the plug-in's classes.

    This holds inside the block, also in modules that have imported them under those names. A solver
    stays what it was built as.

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


def plugin_classes(
    defaults: dict[str, Any], on_solve: Callable[[], None] = lambda: None
) -> dict[str, type]:
    """The plug-in's classes with these defaults, under the names of those that they replace."""

    def with_defaults(base: Any) -> type:
        def init(self: Any, *arguments: Any, **keywords: Any) -> None:
            base.__init__(self, *arguments, **defaults | keywords)

        def solve(self: Any, *arguments: Any, **keywords: Any) -> Any:
            on_solve()
            return base.solve(self, *arguments, **keywords)

        members = {"__init__": init, "solve": solve, "__doc__": base.__doc__}
        return type(base.__name__, (base,), members)

    return {
        "NewtonSolver": with_defaults(AndersonImplicitizedSolver),
        "NonlinearProblem": with_defaults(NonlinearProblem),
    }
