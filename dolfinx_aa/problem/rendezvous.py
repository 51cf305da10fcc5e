"""Finds out whether all ranks have come to a place that only some of them may ever reach."""

import time
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_aa.collective import Collective


class Rendezvous:
    """It has a communicator of its own, so an unanswered call disturbs nothing. Collective."""

    def __init__(self, ranks: Collective) -> None:
        self._ranks = ranks
        self._comm = ranks.comm.Dup() if ranks.size > 1 else None
        self._failed: list[tuple[Any, Any, np.ndarray]] = []  # each round's requests and votes

    def meet(self, patience: float) -> bool:
        """Whether all have come within these seconds. All ranks that ask get the same answer."""
        while self._comm is not None:
            arrival, deadline = self._comm.Ibarrier(), time.monotonic() + patience
            while not (have_come := arrival.Test()) and time.monotonic() < deadline:
                time.sleep(1e-5)
            # A rank that has waited in vain votes against, so that a late one does not go on alone.
            vote, votes = self._vote(have_come)
            if have_come:
                vote.Wait()
            if have_come and votes[1]:
                break
            self._failed.append((arrival, vote, votes))
            if not have_come:
                return False
        return True

    def has_failed(self) -> bool:
        """Whether a meeting has, since the last call. All ranks must call this."""
        if self._comm is None or not (rounds := int(self._ranks.max(len(self._failed)))):
            return False
        for _ in range(rounds - len(self._failed)):
            self._failed.append((self._comm.Ibarrier(), *self._vote(False)))
        MPI.Request.Waitall([request for each in self._failed for request in each[:2]])
        self._failed = []
        return True

    def destroy(self) -> None:
        """Free the communicator."""
        if self._comm is not None and not MPI.Is_finalized():
            self._comm.Free()
        self._comm = None

    def _vote(self, have_come: bool) -> tuple[Any, np.ndarray]:
        assert self._comm is not None
        votes = np.array([have_come, 0.0])
        return self._comm.Iallreduce(votes[:1], votes[1:], MPI.MIN), votes
