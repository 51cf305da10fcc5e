"""The thresholds that say when to compile."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Compilation:
    """When compiled code is worth its price, in seconds of solving."""

    load_after: float = 0.04
    """Before cached kernels are loaded and checked, which takes a few milliseconds. These seconds
    are counted work, not the clock's."""
    background_after: float = 0.3
    """Before a second process compiles on a free core."""
    load_interval: float = 0.1
    """Between two loads of libraries, while others are still compiling."""
    foreground_after: float = 3.0
    """With no core free, these allow one usual build, so a run loses at most a fifth."""
    rerun_after: float = 0.1
    """In earlier runs, without some library, after which a run builds all that it lacks at once."""
    usual_build: float = 0.7
    """What that takes."""
    usual_libraries: int = 3
    """Those of a solver. One solve that would allow them all waits for them."""
    step_overhead: float = 2.5e-4
    """The Python in one of Newton's steps, which is most of a step on a few hundred unknowns."""
