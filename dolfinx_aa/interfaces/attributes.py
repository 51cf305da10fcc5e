"""Shows the options of a class in its signature, in `help` and in `dir`."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from dolfinx_aa.options import MEANINGS, NAMES, Options

Class = TypeVar("Class", bound=type)


def with_options(base: Callable[..., Any] | None = None) -> Callable[[Class], Class]:
    """Decorate a class that keeps a `Configuration` as ``_configuration``.

    Args:
        base: A constructor whose arguments the class passes on.
    """

    def decorate(cls: Any) -> Any:
        given = inspect.signature(base or cls.__init__).parameters.values()
        defaults, kind = Options(reproducible=False), inspect.Parameter.KEYWORD_ONLY
        parameters = [each for each in given if each.kind is not each.VAR_KEYWORD]
        parameters += [inspect.Parameter(n, kind, default=getattr(defaults, n)) for n in NAMES]
        cls.__init__.__signature__ = inspect.Signature(parameters)
        for name in NAMES:
            setattr(cls, name, _attribute(name))
        return cls

    return decorate


def warn_if_misspelt(name: str, known: Iterable[str]) -> None:
    """A script may hang what it likes on a solver, but one that is nearly a setting does nothing."""
    if close := difflib.get_close_matches(name, [*NAMES, *known], 1, cutoff=0.8):
        warnings.warn(f"{name!r} is not a setting: did you mean {close[0]!r}?", stacklevel=3)


def _attribute(name: str) -> property:
    def get(self: Any) -> Any:
        return getattr(self._configuration.options, name)

    def set_(self: Any, value: Any) -> None:
        self._configuration.options = self._configuration.options.updated({name: value})

    return property(get, set_, doc=MEANINGS[name])
