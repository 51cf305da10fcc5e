"""Finds out whether all ranks have come to a place that only some of them may ever reach."""

import time
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_aa.collective import Collective

PATIENCE = 10.0
"""Seconds that a rank waits for the others."""


class Rendezvous:
    """It has a communicator of its own, so an unanswered call disturbs nothing. Collective."""

    def __init__(self, ranks: Collective) -> None:
        self._ranks = ranks
        self._comm = ranks.comm.Dup() if ranks.size > 1 else None
        self._unanswered: list[Any] = []
        self._votes = np.zeros(2)

    def meet(self) -> bool:
        """Whether all have come. The answer is the same on every rank that asks."""
        if self._comm is None:
            return True
        arrival, deadline = self._comm.Ibarrier(), time.monotonic() + PATIENCE
        while not (have_come := arrival.Test()) and time.monotonic() < deadline:
            time.sleep(1e-5)
        # A rank that has waited in vain votes against, so that a late one does not go on alone.
        vote = self._vote(have_come)
        if have_come:
            vote.Wait()
        if have_come and self._votes[1]:
            return True
        self._unanswered = [arrival, vote]
        return False

    def has_failed(self) -> bool:
        """Whether a meeting has, since the last call. All ranks must call this."""
        if self._comm is None or not self._ranks.any(self._unanswered):
            return False
        MPI.Request.Waitall(self._unanswered or [self._comm.Ibarrier(), self._vote(False)])
        self._unanswered = []
        return True

    def destroy(self) -> None:
        """Free the communicator."""
        if self._comm is not None and not MPI.Is_finalized():
            self._comm.Free()
        self._comm = None

    def _vote(self, have_come: bool) -> Any:
        assert self._comm is not None
        self._votes[0] = have_come
        return self._comm.Iallreduce(self._votes[:1], self._votes[1:], MPI.MIN)
