"""What a loop iterates on, as one flat array of owned values."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective

_RESCALE = 100.0  # a field whose size has changed by this factor is weighed again


def is_function(value: Any) -> bool:
    """Whether it is a DOLFINx Function, without importing DOLFINx."""
    return hasattr(value, "function_space") and hasattr(value, "x")


def holds_functions(x0: Any) -> bool:
    """Whether it is a Function, or a list that has one."""
    return any(map(is_function, x0)) if isinstance(x0, list | tuple) else is_function(x0)


class OnArrays:
    """A map from one array to another.

    Attributes:
        labels: The field of each entry.
        count: Of fields.
    """

    count = 1

    def __init__(self, g: Callable[[np.ndarray], Any], x0: Any, comm: Any) -> None:
        self.ranks, self._g, self._shape = Collective(comm), g, np.shape(x0)
        x = np.array(x0).ravel()
        self.first = x.astype(x.dtype if x.dtype.kind in "fc" else float)
        self.labels = np.zeros(x.size, np.int8)

    def image(self, x: np.ndarray) -> np.ndarray:
        """g(x)."""
        image = np.asarray(self._g(x.reshape(self._shape).copy()))
        if image.shape != self._shape:
            raise ValueError(
                f"g returned shape {image.shape}; it must keep x0's shape {self._shape}."
            )
        if np.iscomplexobj(image) and not np.iscomplexobj(x):
            raise ValueError("g returned complex values for a real x0; pass a complex x0.")
        return image.ravel().astype(x.dtype, copy=False)

    def bound(self, given: Any, absent: float) -> np.ndarray:
        """One side of the bounds, for each entry. None stands for ``absent``."""
        given = absent if given is None else given
        try:
            return np.broadcast_to(np.asarray(given, float), self._shape).ravel()
        except (TypeError, ValueError):
            raise ValueError(
                f"A bound must be a number or an array of x0's shape {self._shape}."
            ) from None

    def answer(self, last_finite: np.ndarray) -> Any:
        """What the record holds."""
        return last_finite.reshape(self._shape)


class OnFunctions:
    """A sweep that updates Functions in place. Each subspace of a mixed one is a field."""

    def __init__(self, sweep: Callable[[], Any], x0: Any) -> None:
        self._sweep, self._given = sweep, x0
        self._functions = list(x0) if isinstance(x0, list | tuple) else [x0]
        if not all(map(is_function, self._functions)):
            raise TypeError("x0 mixes Functions with other things. Give only Functions.")
        if any(len(u.function_space.component()) for u in self._functions):
            raise ValueError("x0 has a part of a Function, from sub(). Give the whole Function.")
        self.ranks = Collective(self._functions[0].function_space.mesh.comm)
        self.first = self._read()
        self.count, labels = 0, []
        for u in self._functions:
            local, V = np.full(u.x.array.size, self.count), u.function_space
            parts = V.num_sub_spaces if V.dofmap.bs == 1 else 0
            for part in range(parts):
                local[V.sub(part).dofmap.list] += part
            labels.append(local[: _owned(u).size])
            self.count += parts or 1
        self.labels = np.concatenate(labels)

    def image(self, x: np.ndarray) -> np.ndarray:
        """Give the Functions these values, and sweep."""
        start = 0
        for u in self._functions:
            owned = _owned(u)
            values = x[start : start + owned.size]
            owned[:] = values if np.iscomplexobj(owned) else values.real
            start += owned.size
        self._update_ghosts()
        self._sweep()
        return self._read()

    def bound(self, given: Any, absent: float) -> np.ndarray:
        """One side of the bounds, for each entry. None stands for ``absent``."""
        count = len(self._functions)
        each: Sequence[Any] = given if isinstance(given, list | tuple) else [given] * count
        if len(each) != count:
            raise ValueError(f"A list of bounds needs {count} entries, one for each Function.")
        each = [absent if bound is None else bound for bound in each]
        return np.concatenate([_bound(*pair) for pair in zip(self._functions, each, strict=True)])

    def answer(self, last_finite: np.ndarray) -> Any:
        """The Functions, as the last sweep left them."""
        self._update_ghosts()
        return self._given

    def _read(self) -> np.ndarray:
        return np.concatenate([_owned(u) for u in self._functions])

    def _update_ghosts(self) -> None:
        for u in self._functions:
            u.x.scatter_forward()


class Weights:
    """Makes each field count by its own size.

    Attributes:
        values: One for each entry.
    """

    def __init__(self, unknowns: OnArrays | OnFunctions) -> None:
        self._unknowns = unknowns
        self._sizes = np.zeros(unknowns.count)
        self.values: np.ndarray | float = 1.0

    def update(self, x: np.ndarray, image: np.ndarray) -> bool:
        """Whether they have changed. Collective."""
        unknowns = self._unknowns
        squares = np.maximum(np.abs(x), np.abs(image)) ** 2
        sizes = unknowns.ranks.sum(np.bincount(unknowns.labels, squares, unknowns.count)) ** 0.5
        if ((sizes <= _RESCALE * self._sizes) & (self._sizes <= _RESCALE * sizes)).all():
            return False
        self._sizes = sizes
        weights = 1 / np.where(sizes > 0, sizes, np.inf)
        self.values = weights.astype(x.real.dtype)[unknowns.labels]
        return True


def _owned(u: Any) -> np.ndarray:
    return u.x.array[: u.x.index_map.size_local * u.x.block_size]


def _bound(u: Any, given: Any) -> np.ndarray:
    if isinstance(given, Real):
        return np.full(_owned(u).size, float(given))
    if not (is_function(given) and given.x.array.size == u.x.array.size):
        raise TypeError(
            f"A bound on {u.name} must be a number or a Function in its space, not {given!r}."
        )
    return _owned(given).real
