"""Finds the factor on the time derivative: 1, 1/Δt, ρc/Δt, ρ/(βΔt²) or anything else.

Stiffness terms vanish on a field that is constant in space. So the response of F to such a
shift is the mass matrix's, times the factor.
"""

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.linear.lumping import Lumping, is_nodal
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem

_MEDIAN_BINS, _MEDIAN_PASSES = 128, 5


def field_responses(problem: Problem, point: Iterate, direction: np.ndarray) -> np.ndarray:
    """In each field's rows, J times that field's part of ``direction``."""
    layout = problem.layout
    responses = np.zeros(layout.size, layout.dtype)
    for field, nudge in enumerate(problem.nudges(point.x)):
        own = layout.labels == field
        np.copyto(responses, problem.response(point, direction * own, nudge), where=own)
    problem.constraints.fill(responses)
    return responses


def jacobian_traces(problem: Problem, point: Iterate) -> np.ndarray:
    """Hutchinson's estimate of the trace of each field's diagonal block."""
    signs = problem.random_signs()
    return problem.ranks.sum(
        problem.layout.local_sums(signs * field_responses(problem, point, signs))
    )


def mass_factors(
    problem: Problem, point: Iterate, lumping: Lumping
) -> tuple[np.ndarray, np.ndarray]:
    """The size of the factor in each row, and the sign or complex phase of each field's.

    A field's median is robust to boundary terms. Only rows far above it, as in a heavy material,
    keep their own value: too large a P is slow, but too small a P is unstable.
    """
    layout, ranks = problem.layout, problem.ranks
    usable = np.abs(lumping.mass_of_constant) > 0.05 * lumping.diagonal * np.abs(lumping.constant)
    usable &= lumping.constant != 0
    problem.constraints.fill(usable)
    responses = field_responses(problem, point, lumping.constant)
    if not is_nodal(layout):  # a single row of an edge element says nothing by itself
        energy, mass = (
            ranks.sum(layout.local_sums(usable * lumping.constant.conj() * image))
            for image in (responses, lumping.mass_of_constant)
        )
        responses = (energy / mass)[layout.labels] * lumping.mass_of_constant
    ratios = np.divide(responses, lumping.mass_of_constant, np.zeros_like(responses), where=usable)
    sizes = np.nan_to_num(np.abs(ratios), posinf=0.0)
    medians = [_median(ranks, sizes[usable & (layout.labels == f)]) for f in range(layout.count)]
    typical = np.array(medians)[layout.labels]
    phases = ranks.sum(layout.local_sums(np.divide(ratios, sizes, 0 * ratios, where=sizes > 0)))
    phases = np.divide(phases, np.abs(phases), np.ones_like(phases), where=np.abs(phases) > 0)
    return np.where(sizes > 2 * typical, sizes, typical), phases


def _median(ranks: Collective, values: np.ndarray) -> float:
    """The median of non-negative values on all ranks, by histograms; NaN if there are none."""
    keys = np.log2(np.maximum(values, 1e-300))
    low, width = -1024.0 - np.pi, 2052.0  # bin edges away from round numbers
    wanted = ranks.total(len(keys)) / 2
    if wanted == 0:
        return np.nan
    for _ in range(_MEDIAN_PASSES):
        width /= _MEDIAN_BINS
        bins = np.clip(((keys - low) / width).astype(np.intp), 0, _MEDIAN_BINS - 1)
        counts = ranks.sum(np.bincount(bins, minlength=_MEDIAN_BINS).astype(float))
        middle = int(np.searchsorted(np.cumsum(counts), wanted))
        wanted -= counts[:middle].sum()
        low, keys = low + middle * width, keys[bins == middle]
    return float(2 ** (low + width / 2))
