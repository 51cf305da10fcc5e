"""One rank's part of a distributed matrix, as the factor needs it.

The *interface* is a set of unknowns without which no two ranks are coupled. Each rank eliminates
its other unknowns alone, and all of them then eliminate the interface together, as the last front.
"""

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.fronts import WEAK_DIAGONAL, Pattern


class Subdomain:
    """This rank's unknowns, and after them a copy of the whole interface. All is collective.

    On one rank there is no interface, and nothing is renumbered or copied.
    """

    def __init__(self, ranks: Collective) -> None:
        self._comm, self._is_whole = ranks.comm, ranks.size == 1

    def divide(self, own: Pattern, values: np.ndarray) -> Pattern:
        """Find the interface. Return this rank's entries and then those in the interface's rows.

        Args:
            own: This rank's rows by their global numbers, and which of its unknowns are free.
            values: Typical entries, which show where the diagonal is missing.
        """
        if self._is_whole:
            return own
        comm = self._comm
        masks = comm.allgather(own.is_free)
        is_free, starts = np.concatenate(masks), np.cumsum([0, *map(len, masks)])
        begin, end = starts[comm.rank : comm.rank + 2]
        is_cut = (own.columns < begin) | (own.columns >= end)
        cut = np.hstack(comm.allgather(np.stack([own.rows[is_cut], own.columns[is_cut]])))
        is_shared = _interface(cut[:, is_free[cut].all(axis=0)], starts)
        is_shared[is_free.argmax()] |= not is_shared.any()  # so that every rank has a front

        self._sent = np.flatnonzero(is_shared[own.rows])
        parts = comm.allgather([each[self._sent] for each in (own.rows, own.columns, values)])
        self._counts = [len(part[0]) for part in parts]
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        shared = _weak_last(np.flatnonzero(is_shared), rows, columns, entries * is_free[columns])

        self._size = size = end - begin
        number = np.full(len(is_free), size + len(shared), np.int32)  # one spare, for the rest
        number[begin:end], number[shared] = np.arange(size), size + np.arange(len(shared))
        self._owned = np.flatnonzero(is_shared[begin:end])
        self._copies = number[begin:end][self._owned]
        is_free = np.r_[own.is_free & ~is_shared[begin:end], np.ones(len(shared), bool), False]
        rows = np.append(own.rows - np.int32(begin), number[rows])
        self._length = len(is_free)
        return Pattern(rows, number[np.append(own.columns, columns)], is_free, len(shared))

    def entries(self, values: np.ndarray) -> np.ndarray:
        """The values of that pattern, from this rank's own."""
        if self._is_whole:
            return values
        whole = np.empty(len(values) + sum(self._counts), values.dtype)
        whole[: len(values)] = values
        self._comm.Allgatherv(values[self._sent], (whole[len(values) :], self._counts))
        return whole

    def extend(self, vector: np.ndarray) -> np.ndarray:
        """Owned values in the new numbers. Each one of the interface is zero on the other ranks."""
        if self._is_whole:
            return vector
        extended = np.zeros(self._length, vector.dtype)
        extended[: self._size], extended[self._copies] = vector, vector[self._owned]
        return extended

    def restrict(self, extended: np.ndarray) -> np.ndarray:
        """The owned values of a vector in the new numbers, which this overwrites."""
        if self._is_whole:
            return extended
        extended[self._owned] = extended[self._copies]
        return extended[: self._size]


def _interface(cut: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Marks an end of each of these edges between ranks, and as few unknowns as is easily done.

    The unknowns on a partition's border have mixed owners, and are those with the most cut edges.
    """
    size, low, high = starts[-1], cut.min(axis=0), cut.max(axis=0)
    degrees, covers = np.bincount(cut.ravel(), minlength=size), []
    for ends in (np.where(degrees[high] > degrees[low], high, low), low, high):
        is_marked = np.zeros(size, bool)
        is_marked[ends] = True
        for begin, end in zip(starts, starts[1:], strict=False):  # no edge lies within a rank
            is_needed = np.zeros(size, bool)
            is_needed[low[~is_marked[high]]] = is_needed[high[~is_marked[low]]] = True
            is_marked[begin:end] = is_needed[begin:end]
        covers.append(is_marked)
    return min(covers, key=np.count_nonzero)


def _weak_last(
    unknowns: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Sorted unknowns, with those whose diagonal cannot be a pivot moved to the end."""
    places, sizes = np.searchsorted(unknowns, rows), np.abs(values)
    diagonal = np.bincount(places, sizes * (rows == columns), len(unknowns))
    is_weak = diagonal < WEAK_DIAGONAL * np.bincount(places, sizes, len(unknowns))
    return np.append(unknowns[~is_weak], unknowns[is_weak])
