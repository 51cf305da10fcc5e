"""The times at which a case's steps end: evenly spaced, or following the iteration count."""

from dataclasses import replace

from ..cases import Case
from ..methods import Work

_MOST_HALVINGS = 10


class Clock:
    """Moves a case from step to step.

    Attributes:
        steps: How many have been accepted.
    """

    def __init__(self, case: Case) -> None:
        self.steps, self._case = 0, case
        self._now, self._size, self._halvings = 0.0, case.dt, 0
        self._incoming = case.values()

    def start_step(self) -> bool:
        """Set the case's data for the next step; False if the run is over."""
        case, control = self._case, self._case.control
        if self.steps == case.steps or (control and self._now >= control.end):
            return False
        if control is None:
            case.time = (self.steps + 1) * case.dt
        else:
            wanted = control.times[self.steps] if control.times else self._now + self._size
            case.time = control.end if wanted > control.end - 1e-6 * self._size else wanted
            control.size.value = case.time - self._now
        case.set_time(case.time)
        return True

    def end_step(self, work: Work) -> bool:
        """Accept the step, or prepare to try it again; False if the run has failed."""
        case, control = self._case, self._case.control
        size = case.time - self._now
        if not work.converged:
            if control is None or control.times or self._halvings == _MOST_HALVINGS:
                return False
            case.assign(self._incoming)
            self._size, self._halvings = size / 2, self._halvings + 1
            return True
        case.advance()
        self.steps, self._now, self._halvings = self.steps + 1, case.time, 0
        if control:
            count = work.sub_iterations if work.iterations is None else work.iterations
            self._size, self._incoming = control.resize(size, count), case.values()
        return True


def on_steps(case: Case, times: tuple[float, ...]) -> Case:
    """The case with the steps that some run of it took."""
    if case.control is None:
        return case
    return replace(case, steps=len(times), control=replace(case.control, times=times))
