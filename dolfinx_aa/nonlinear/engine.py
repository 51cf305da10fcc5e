"""Runs solves on one problem, and keeps what is worth keeping from one to the next."""

from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.nonlinear.course import iterate, judge_incoming
from dolfinx_aa.nonlinear.ladder import Ladder
from dolfinx_aa.nonlinear.loop import Loop
from dolfinx_aa.nonlinear.policy import Pinned, Policy
from dolfinx_aa.nonlinear.predictor import Predictor
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.window import accelerator, depth_for
from dolfinx_aa.options import Options
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.preconditioners.mass import ConsistentMass, FormOperator, LumpedMass
from dolfinx_aa.problem.host import Host, read
from dolfinx_aa.problem.residuals import same_objects
from dolfinx_aa.problem.system import System, Tally
from dolfinx_aa.problem.validation import compile_on
from dolfinx_aa.result import Result, Timings


class Engine:
    """Builds its parts at the first solve, and again if the problem or the options change."""

    def __init__(self) -> None:
        self._identity: list[Any] | None = None
        self._policy: Policy | None = None
        self._norm: FormMatrix | None = None

    def solve(
        self, host: Host, request: Request, options: Options, petsc_options: dict[str, Any]
    ) -> Result:
        """Solve in place. If this raises, u is as it came in; else it is the last finite iterate.

        Args:
            host: The problem.
            request: What the script asks.
            options: The plug-in's options.
            petsc_options: Those for the solver of a pinned operator.
        """
        began = perf_counter()
        self._incoming = read(host.vector)
        self._saved = [u.x.array.copy() for u in host.functions]
        forms = host.forms
        identity = [options, *host.functions, *(forms.residual if forms else ())]
        identity += (forms and forms.jacobian_diagonal) or []
        is_new = not same_objects(identity, self._identity)
        ranks = Collective(host.comm) if is_new else self._system.ranks
        try:
            with ranks.deferring_interrupts(), np.errstate(all="ignore"):
                if is_new:
                    self.destroy()
                    self._build(ranks, host, options, petsc_options)
                    self._identity = identity
                return self._solve(host, request, options, began)
        except BaseException:
            self.restore(host)
            if self._policy is not None:
                self._policy.finish(used_last_resort=False, converged=False)
            raise
        finally:
            if hasattr(self, "_system"):
                self._system.__dict__.pop("host", None)

    def restore(self, host: Host) -> None:
        """Put back u as it came into the last solve. This needs no communication."""
        with host.vector.getBuffer() as values:
            values[:] = self._incoming
        for u, saved in zip(host.functions, self._saved, strict=True):
            u.x.array[:] = saved

    def destroy(self) -> None:
        """Free PETSc objects. Collective."""
        for part in (self._policy, self._norm):
            if part is not None:
                part.destroy()
        self._identity = self._policy = self._norm = None

    def _build(
        self, ranks: Collective, host: Host, options: Options, petsc_options: dict[str, Any]
    ) -> None:
        spaces = [u.function_space for u in host.functions]
        if not spaces and (
            options.operator not in ("auto", "jacobian") or options.norm is not None
        ):
            raise ValueError(
                "A mass operator, a form for implicit and norm all need the function space, which "
                "this SNES does not show. Call setUnknown(u) on its Python context."
            )
        self._system = system = System(ranks, host, options.fused)
        self._predictor = Predictor(system, options.predictor)
        self._noise = np.zeros(system.layout.count, bool)
        if options.norm is not None:
            self._norm = FormMatrix(ranks, compile_on("norm", options.norm, spaces))
        depth = depth_for(system, options)
        self._anderson = accelerator(system, options, depth)

        may_retreat = not options.is_published_iteration and depth > 0
        if options.operator in ("auto", "jacobian"):
            self._policy = Ladder(system, options.operator == "jacobian", options.max_sub_it // 2)
        elif options.operator == "lumped":
            self._policy = Pinned(LumpedMass(system), may_retreat)
        elif options.operator == "mass":
            self._policy = Pinned(ConsistentMass(system, petsc_options), may_retreat)
        else:
            matrix = FormMatrix(ranks, compile_on("implicit", options.implicit, spaces))
            self._policy = Pinned(FormOperator(system, matrix, petsc_options), may_retreat)

    def _solve(self, host: Host, request: Request, options: Options, began: float) -> Result:
        system = self._system
        system.host, system.tally, self._predictor.order_used = host, Tally(), 0
        reductions, exchanges = system.ranks.reductions, system.layout.exchanges
        waited = system.communication_seconds
        if self._norm is not None:
            self._norm.update()

        loop = Loop(system, request, options, self._incoming, self._noise, self._norm)
        assert self._policy is not None
        reason = judge_incoming(loop, self._policy)
        x, residual = self._incoming, None if loop.start.origin is not None else loop.start.residual
        if reason is None:
            reason, end = iterate(
                loop, self._policy, self._predictor, self._anderson, self._incoming
            )
            x, residual = end[:2] if reason.converged else (loop.last_finite, None)
            if reason.converged:
                self._predictor.record(self._incoming, loop.start, end)
        host.store(x, residual)

        tally, seconds = system.tally, perf_counter() - began
        parts = (
            tally.residual_seconds,
            tally.operator_seconds,
            system.communication_seconds - waited,
        )
        return Result(
            converged=reason.converged,
            reason=reason,
            sub_iterations=len(loop.residual_norms) - 1,
            residual_evaluations=tally.form_evaluations + host.residual_calls,
            jacobian_assemblies=tally.jacobian_assemblies,
            linear_iterations=tally.linear_iterations,
            residual_norms=tuple(loop.residual_norms),
            seconds=seconds,
            operator=loop.operators[-1] if loop.operators else "none",
            operators=tuple(loop.operators) or ("none",),
            evaluator=system.evaluator.name,
            evaluator_note=system.evaluator.note,
            predictor_order=self._predictor.order_used,
            reductions=system.ranks.reductions - reductions,
            ghost_exchanges=system.layout.exchanges - exchanges,
            timings=Timings(parts[0], parts[1], seconds - sum(parts), parts[2]),
        )


def linearisations(result: Result, max_it: int) -> int:
    """What stands for Newton's iteration count.

    Newton as the last resort has max_it to itself, so the total can be larger; a script that
    adapts its step to the count never sees more than it allowed.
    """
    moved = result.sub_iterations > 0 or result.predictor_order > 0
    return min(max(result.jacobian_assemblies, int(moved)), max_it)
