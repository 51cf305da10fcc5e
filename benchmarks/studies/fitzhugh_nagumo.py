"""The paper's ODE experiment, through `dolfinx_aa.fixed_point`."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from dolfinx_aa import fixed_point

from ..cases.fitzhugh_nagumo import CURRENT, END, TAU, A, B, rate
from ..reports.report import Report, legend, log_scale, new_figure

Scheme = Callable[[np.ndarray, float], np.ndarray]
TOLERANCE = 1e-10


def reference(old: np.ndarray, dt: float) -> np.ndarray:
    """Backward Euler, by Picard iteration on v³ ≈ (vᵏ)²v."""
    state, rhs = old, old + dt * np.array([CURRENT, A / TAU])
    for _ in range(100):
        matrix = [[1 - dt + dt * state[0] ** 2 / 3, dt], [-dt / TAU, 1 + dt * B / TAU]]
        state, previous = np.linalg.solve(matrix, rhs), state
        if np.linalg.norm(state - previous) <= TOLERANCE * np.linalg.norm(state):
            return state
    raise RuntimeError("The reference iteration did not converge.")


def imex(old: np.ndarray, dt: float) -> np.ndarray:
    """v and the factor v of vₙ²v/3 are implicit."""
    v, w = old
    return np.array([(v + dt * (CURRENT - w)) / (1 - dt + dt * v**2 / 3), w + dt * rate(v, w)[1]])


def implicitized(depth: int, counts: list[int]) -> Scheme:
    """Explicit sub-iterations. Appends the calls of the map in each step to ``counts``."""

    def scheme(old: np.ndarray, dt: float) -> np.ndarray:
        atol = TOLERANCE * float(np.linalg.norm(old))
        found = fixed_point(
            lambda x: old + dt * np.array(rate(*x)), old, depth=depth, rtol=TOLERANCE, atol=atol
        )
        counts.append(found.iterations + 1)
        return found.x

    return scheme


def trajectory(scheme: Scheme, dt: float, end: float) -> np.ndarray:
    """The state after each step, from (0, 0)."""
    states = [np.zeros(2)]
    for _ in range(round(end / dt)):
        states.append(scheme(states[-1], dt))
    return np.array(states)


def study(size: str, report: Report) -> None:
    """Trajectories, order of convergence and depth."""
    end, fine = END if size == "full" else END / 10, 1e-3
    exact = trajectory(reference, fine, end)
    schemes = {"IMEX": imex, "depth 0": implicitized(0, []), "depth 2": implicitized(2, [])}
    schemes["backward Euler"] = reference
    steps = np.array([0.2, 0.1, 0.05, 0.025])
    runs = {name: [trajectory(scheme, dt, end) for dt in steps] for name, scheme in schemes.items()}
    errors = pd.DataFrame({"dt": steps})
    for name, states in runs.items():
        errors[name] = [
            np.abs(s - exact[:: round(dt / fine)]).max()
            for s, dt in zip(states, steps, strict=True)
        ]
    orders = {name: np.polyfit(np.log(steps), np.log(errors[name]), 1)[0] for name in runs}
    report.table("errors", errors, "Largest error against backward Euler at dt = 0.001")
    report.table(
        "orders",
        pd.DataFrame({"scheme": list(orders), "order": list(orders.values()), "published": 1}),
        "Order",
    )

    rows = []
    for depth in (0, 1, 2, 3, 5):
        counts: list[int] = []
        gap = np.abs(
            trajectory(implicitized(depth, counts), 0.1, end) - runs["backward Euler"][1]
        ).max()
        published = "worse than depth 0" if depth > 2 else "converges" if depth != 1 else "not run"
        rows.append(
            {
                "depth": depth,
                "evaluations_a_step": np.mean(counts),
                "from_backward_euler": gap,
                "published": published,
            }
        )
    report.table(
        "depth",
        pd.DataFrame(rows),
        "Depth, at dt = 0.1. The start (0, 0) and the end time are our choice",
    )

    figure, (curves, convergence) = new_figure(2)
    curves.plot(np.linspace(0, end, len(exact)), exact[:, 0], "k", label="reference")
    for (name, states), style in zip(runs.items(), ("-", "-", "--"), strict=False):
        curves.plot(
            np.linspace(0, end, len(states[1])), states[1][:, 0], style, label=f"{name}, dt = 0.1"
        )
        convergence.plot(steps, errors[name], "o" + style, label=name)
    curves.set(xlabel="t", ylabel="v")
    convergence.set(xlabel="dt", ylabel="largest error")
    log_scale(convergence.xaxis)
    log_scale(convergence.yaxis)
    legend(curves)
    legend(convergence)
    report.figure("fitzhugh-nagumo", figure)


STUDIES = {"fitzhugh-nagumo": study}
