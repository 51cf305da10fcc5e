"""Runs gmsh apart from the user's own session, as its models and options are global."""

import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, NoReturn, TypeVar

import gmsh

T = TypeVar("T")


@contextmanager
def gmsh_session() -> Iterator[None]:
    """A quiet session with default options. No other may be open."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
    finally:
        gmsh.finalize()


def in_new_session(action: Callable[[], T]) -> T:
    """Run ``action`` in a `gmsh_session`; in a child process if the user has one open."""
    if gmsh.isInitialized():
        return _in_child_process(action)
    with gmsh_session():
        return action()


def _in_child_process(action: Callable[[], T]) -> T:
    """A fork, since a new Python would not know the geometries that a script defines."""
    reading, writing = os.pipe()
    with open(reading, "rb") as answer:
        with open(writing, "wb") as pipe, warnings.catch_warnings():
            # Python warns of MPI's threads, which the child does not use.
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
            if child == 0:
                _answer(action, pipe)
        data = answer.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status:
        raise ChildProcessError(f"gmsh crashed with status {status}")
    outcome = pickle.loads(data)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _answer(action: Callable[[], object], pipe: BinaryIO) -> NoReturn:
    """Send the result or the error, and end without the parent's exit handlers, such as MPI's."""
    status = 1
    try:
        try:
            gmsh.finalize()
            with gmsh_session():
                outcome = action()
        except Exception as error:
            outcome = error
        pickle.dump(outcome, pipe)
        pipe.flush()
        status = 0
    finally:
        os._exit(status)
