"""A solve's record in plain sentences, and the logger that hears of every phase and step down."""

import logging
from typing import Any

from dolfinx_aa.trace import Event, Phase, Route, StepDown, Trace, has_served_at_once

logger = logging.getLogger("dolfinx_aa")
logger.addHandler(logging.NullHandler())

_OPERATORS = {
    "diagonal": "sub-iterations on the Jacobian's diagonal",
    "lumped": "sub-iterations on the lumped mass",
    "mass": "sub-iterations on the mass matrix",
    "form": "sub-iterations on the form given as implicit",
    "inexact jacobian": "a Jacobian that was solved to a few digits by a Krylov method",
    "incomplete jacobian": "a Jacobian that was solved to a few digits under incomplete LU",
    "multigrid jacobian": "a Jacobian that was solved to a few digits under algebraic multigrid",
    "split jacobian": "a Jacobian that was solved to a few digits under multigrid on each field",
    "block jacobian": "a Jacobian that was solved to a few digits under a block preconditioner",
    "distributed jacobian": "a Jacobian under MUMPS, as set up by the plug-in",
    "banded jacobian": "a Jacobian under the plug-in's banded LU",
    "factored jacobian": "a Jacobian under the plug-in's sparse factor",
    "jacobian": "a Jacobian under your linear solver",
    "newton": "Newton's own steps",
    "none": "no iteration",
}
METHODS: dict[Phase | None, str] = {
    Phase.BACKTRACK: "backtracking",
    Phase.DESCENT: "energy descent",
    Phase.HOMOTOPY: "homotopy",
    Phase.LOCAL_TIME: "local pseudo-transient continuation",
    Phase.DAMPING: "error-oriented damping",
    Phase.PSEUDO_TIME: "pseudo-transient continuation",
}
"""Those that follow a failure of Newton's."""
_PARTS = {
    "residual": "residuals",
    "operator": "Jacobians and linear solves",
    "acceleration": "acceleration, checks and Python",
    "communication": "messages",
}
_ASSEMBLERS = {
    "fused": "The residual ran on fused kernels",
    "mixed": "The residual ran partly on fused kernels",
    "stock": "The residual ran on the stock assembler",
}
_ROUTES = {
    Route.MILD: "the step is mild enough for an operator that is cheap or kept from earlier solves",
    Route.NONLINEAR: "recent steps were strongly nonlinear, so it began with Newton's steps",
    Route.CHEAP_JACOBIAN: "Jacobians are so cheap here that Newton's steps are the quickest way",
    Route.LINE_SEARCH: "the script's line search asks for Newton's own iterates",
    Route.OWN_ITERATES: "the script's tolerance, limit or update hook asks for Newton's iterates",
    Route.CALLBACK: (
        "a callback keeps state, reads the solve's progress or ends the solve, so it was shown "
        "only Newton's own iterates"
    ),
    Route.INEXACT_JACOBIAN: (
        "the Jacobian is not the derivative of the residual, so only the script's own steps give "
        "its count"
    ),
    Route.INEXACT_SOLVER: (
        "the linear solver may not solve with the derivative of the residual, so only the "
        "script's own steps give its count"
    ),
    Route.PINNED: "the operator was pinned by the option implicit",
}
_STEP_DOWN_ADVICE = {
    StepDown.NOT_COMPILED_YET: (
        "Kernels are compiled once a run is long enough; reproducible=True does it at once."
    ),
    StepDown.SWITCHED_OFF: "Leave fused=False out to let the plug-in compile its kernels.",
    StepDown.NO_COMPILER: "Install GCC or Clang, as most of the speed comes from compiled kernels.",
}
_NOT_THE_STEPS_FAULT = "STAGNATED", "NO_TIME_DERIVATIVE"
_NO_RESCUE = Route.OWN_ITERATES, Route.CALLBACK, Route.PINNED
WAITING = "not compiled yet"
HANDED_OVER = "left to PETSc"


def explain(result: Any) -> str:
    """What ran, why, where the time went, and what the user could change."""
    ending = "converged" if result.converged else "did not converge"
    sentences = [f"The solve {ending}: {verdict(result)}."]
    if result.trace.step_down is StepDown.HANDED_OVER:
        return " ".join([*sentences, _handed_over(result)])
    used = [_OPERATORS.get(name, name) for name in dict.fromkeys(result.operators)]
    sentences.append(
        f"It used {', then '.join(used)}: {_count(result.sub_iterations, 'update')} of u, "
        f"{_count(result.residual_evaluations, 'residual')} and "
        f"{_count(result.jacobian_assemblies, 'Jacobian')}, where {_newtons(result)}."
    )
    if result.rationale:
        sentences.append(f"{result.rationale[0].upper()}{result.rationale[1:]}.")
    note = f" ({result.evaluator_note})" if result.evaluator_note else ""
    sentences += f"{_ASSEMBLERS[result.evaluator]}{note}.", _time(result), _advice(result)
    return " ".join(sentences)


def verdict(result: Any) -> str:
    """Why a solve stopped and, if it failed, what to try."""
    reason = result.reason
    if method := result.rescued_by:
        return f"{reason.value}, by {method} after Newton failed. This may be one of several roots"
    if result.converged or reason.name in _NOT_THE_STEPS_FAULT:
        return reason.value
    remedy = "Try a better first guess, or bring the load in by parts"
    if result.trace.has_time_step:
        remedy = "Try a smaller time step"
    return f"{reason.value}. {remedy}. {_about_rescue(result.trace)}"


def rationale(trace: Trace) -> str:
    """Why a solve took the way that it did."""
    stages = trace.stages
    if trace.route is None or stages[-1].phase is Phase.START:
        return ""
    if trace.has_tried_rescue:
        return "Newton's steps failed, so each method of rescue=True began from the incoming u"
    if len(stages) > 2:
        if Phase.BACKTRACK in trace.phases:
            return "Newton's steps failed, and a line search of the plug-in's went on from there"
        if Phase.REPLAY in trace.phases:
            return "the tolerance is near rounding error, so Newton was repeated on stock kernels"
        if stages[1].event is Event.FRESH_JACOBIAN:
            return "no Jacobian was at hand to keep, so it began with Newton's step"
        if has_served_at_once(stages) is False:
            return "sub-iterations did not clearly reach Newton's root, so Newton's steps followed"
    return _ROUTES[trace.route]


def log(result: Any, reported: str) -> str:
    """Log a solve's phases, and its step down unless that is ``reported``. Return what now is."""
    if logger.isEnabledFor(logging.DEBUG):
        logger.debug("Route: %s.", result.trace.route)
        for stage in result.trace.stages:
            logger.debug("  %s.", stage)
    if result.evaluator_note in ("", reported):
        return reported
    report_step_down(result.trace.step_down, result.evaluator_note)
    return result.evaluator_note


def report_step_down(kind: StepDown, note: str) -> None:
    """Log what makes a solver slower than it could be. Waiting for the compiler is no fault."""
    level = logging.INFO if kind is StepDown.NOT_COMPILED_YET else logging.WARNING
    logger.log(level, "Not at full speed: %s.", note)


def _about_rescue(trace: Trace) -> str:
    if trace.has_tried_rescue:
        return "The methods of rescue=True have failed too"
    if trace.route is None:
        return "The option rescue=True does not apply to a solve that is left to PETSc"
    if trace.route in _NO_RESCUE:
        return f"The option rescue=True does not apply, as {_ROUTES[trace.route]}"
    if trace.stages[-1].phase is Phase.START or trace.stages[-1].event is Event.STOPPED:
        return "The option rescue=True acts only once Newton's own steps have failed"
    return "The option rescue=True goes on with globally convergent methods"


def _newtons(result: Any) -> str:
    iterations = _count(result.newton_iterations, "iteration")
    if result.trace.newton_fails:
        return "Newton would have failed"
    return f"Newton takes {iterations}" if result.converged else f"the count is {iterations}"


def _handed_over(result: Any) -> str:
    why = result.evaluator_note.removeprefix(f"{HANDED_OVER}: ")
    return (
        f"PETSc's {result.operator} made the iteration, in {_seconds(result.seconds)} and "
        f"{_count(result.newton_iterations, 'iteration')}, because {why}. "
        f"{result.rationale[:1].upper()}{result.rationale[1:]}."
    )


def _time(result: Any) -> str:
    parts = sorted(result.timings._asdict().items(), key=lambda part: -part[1])
    shares = [(name, seconds / (result.seconds or 1.0)) for name, seconds in parts]
    listed = [f"{share:.0%} in {_PARTS[name]}" for name, share in shares if share >= 0.005]
    return f"It took {_seconds(result.seconds)}: {', '.join(listed)}."


def _advice(result: Any) -> str:
    timings = result.timings
    largest = max(timings._fields, key=timings._asdict().__getitem__)
    if advice := _STEP_DOWN_ADVICE.get(result.trace.step_down):
        return advice
    if not result.converged:
        return "With errors switched off, u holds the iterate at which the solve failed."
    if largest == "communication":
        return "Fewer ranks, or a larger mesh, would use the cores better."
    if largest == "residual" and result.evaluator != "fused":
        return "A residual without that cause would be several times quicker."
    if largest == "residual":
        return "A lower quadrature degree, or less work in a callback, would save most."
    if largest == "operator" and "jacobian" in result.operators:
        return "A quicker linear solver, or smaller steps, would save most."
    if largest == "operator" and result.jacobian_assemblies > 1:
        return "With smaller steps, one Jacobian would serve for longer."
    return "No setting is likely to make it much quicker."


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _seconds(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
