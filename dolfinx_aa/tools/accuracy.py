"""How far two answers differ, field by field, and whose error that is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.tools.unknowns import Unknowns

AGREEMENT = 1e-8  # answers this close are not looked into
_ROUNDINGS = 1000  # a number within this many roundings of zero may be zero
_TIGHTER = 0.01  # the tighter solve ends when its step is this share of the difference
_TIGHTER_ITERATIONS = 25
_VECTOR = "x"  # the one field of a SNES that shows no Function


@dataclass
class Field:
    """The largest values that one field has shown at one site, all absolute.

    Attributes:
        vector: The name of the vector or tensor that it is a component of, or its own.
        eps: The rounding error of its type.
        size: Of the field, as it came in or as Newton left it.
        difference: Between the two answers.
        error: Of the plug-in, where a tighter solve was made.
        newton_error: Of Newton, likewise.
        unexplained: The difference where a tighter solve failed.
    """

    vector: str
    eps: float
    size: float = 0.0
    difference: float = 0.0
    error: float | None = None
    newton_error: float | None = None
    unexplained: float = 0.0


def scales(fields: dict[str, Field]) -> dict[str, tuple[float, bool]]:
    """What each field is measured against, and whether that is so because it is zero.

    A field that is merely small keeps its own scale. It is zero if it is as small as rounding error
    and the two solvers agree on no digit of it, or if a tighter solve leaves little of it.
    """
    largest = max((each.size for each in fields.values()), default=0.0)
    found = {}
    for name, field in fields.items():
        parts = [each for each in fields.values() if each.vector == field.vector]
        size, error = max(p.size for p in parts), max(p.newton_error or 0.0 for p in parts)
        rounding = _ROUNDINGS * field.eps
        is_tiny = size <= 10 * field.eps * min(largest, _ROUNDINGS)
        is_noise = is_tiny and max(p.difference for p in parts) >= 0.1 * size
        is_all_error = error >= 0.1 * size and size <= max(1e-6 * largest, rounding)
        is_zero = is_noise or is_all_error
        fallback = largest if largest > rounding else 1.0
        found[name] = fallback if is_zero else size, is_zero
    return found


def is_finite(ranks: Collective, values: np.ndarray) -> bool:
    """Whether they are so on all ranks."""
    return not ranks.any(not np.isfinite(values).all())


class Gauge:
    """Measures the unknowns of one solve into a site's fields. Collective."""

    def __init__(self, ranks: Collective, unknowns: Unknowns, fields: dict[str, Field]) -> None:
        self._ranks, self._all = ranks, fields
        self._unknowns, functions = unknowns, unknowns.functions
        values = unknowns.values()
        self._layout = Layout(ranks, functions, values.size, values.dtype)
        self._names: list[str] = []
        for each in self._layout.fields:
            name = f"{each.name} ({each.function})" if each.name in self._names else each.name
            self._names.append(name)
            is_component = _is_component(functions[each.function].function_space, each.space)
            vector = name.rsplit("[", 1)[0] if is_component else name
            fields.setdefault(name, Field(vector, self._layout.eps))
        if not functions:
            self._names.append(_VECTOR)
            fields.setdefault(_VECTOR, Field(_VECTOR, self._layout.eps))
        self._fields = [fields[name] for name in self._names]

    def differences(self, incoming: Any, newton: Any, ours: Any) -> dict[str, float]:
        """Record two converged answers, and return their absolute difference in each field."""
        before, after, gaps = self._largest(np.nan_to_num(incoming), newton, ours - newton)
        for field, *sizes, gap in zip(self._fields, before, after, gaps, strict=True):
            field.size, field.difference = max(field.size, *sizes), max(field.difference, gap)
        return dict(zip(self._names, gaps, strict=True))

    def agree(self, differences: dict[str, float]) -> bool:
        """Whether no tighter solve is needed."""
        limit = max(AGREEMENT, _ROUNDINGS * self._layout.eps)
        return self._relative(list(differences.values())) <= limit

    def attribute(self, newton: Any, ours: Any, iterate: Callable[[], bool]) -> None:
        """Go on from Newton's answer with ``iterate``, and record how far each answer is off."""
        (gaps,), previous = self._largest(ours - newton), newton
        known = [(field.error, field.newton_error) for field in self._fields]
        for _ in range(_TIGHTER_ITERATIONS):
            if not (iterate() and is_finite(self._ranks, root := self._unknowns.values())):
                break
            steps, *errors = self._largest(root - previous, ours - root, newton - root)
            for field, old, *new in zip(self._fields, known, *errors, strict=True):
                field.error, field.newton_error = (
                    max(a or 0.0, b) for a, b in zip(old, new, strict=True)
                )
            limit = max(_TIGHTER * self._relative(gaps), _ROUNDINGS * self._layout.eps)
            if self._relative(steps) <= limit:
                return
            previous = root
        for field, old, gap in zip(self._fields, known, gaps, strict=True):
            field.error, field.newton_error = old
            field.unexplained = max(field.unexplained, gap)

    def _relative(self, by_field: list[float]) -> float:
        scale = scales(self._all)
        relative = max(v / scale[name][0] for name, v in zip(self._names, by_field, strict=True))
        return self._ranks.max(relative)  # a site may have served other communicators too

    def _largest(self, *vectors: np.ndarray) -> list[list[float]]:
        return self._layout.largest(*vectors).tolist()


def _is_component(whole: Any, space: Any) -> bool:
    """Whether a field is part of a vector or tensor in space, whose components share a unit."""
    parent, path = whole, list(space.component())[len(whole.component()) :]
    for index in path if space.dofmap.bs > 1 else path[:-1]:
        parent = parent.sub(int(index))
    element = parent.ufl_element()
    is_blocked = not element.is_mixed and element.block_size > 1
    return is_blocked and set(element.reference_value_shape) == {whole.mesh.geometry.dim}
