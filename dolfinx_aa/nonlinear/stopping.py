"""Decides when an iterate is as accurate as the script asked.

Newton overshoots a tolerance that a linearly converging method only just meets, and one field
can hide another in a norm. So besides the script's own test, the estimated error of every field
must be small against that field.
"""

import math

import numpy as np

from dolfinx_aa.nonlinear.progress import Progress, length, still_noise
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.options import Options
from dolfinx_aa.result import Reason

MARGIN = 0.1
"""Errors are estimates and add up over steps, so they must beat their tolerance by this much."""

_LOOSEST_IMPLIED = 1e-9  # what an absolute tolerance is taken to ask of a field: the default rtol
_VANISHED = 1e-3  # a field that shrinks further in one solve is measured against this fraction
_ROUNDING_ULPS = 100


class StoppingTest:
    """The test of one solve.

    Attributes:
        reduction: The factor by which the last iterate tested still had to improve.
    """

    def __init__(
        self,
        request: Request,
        options: Options,
        residual_norm: float,
        sizes: np.ndarray,
        eps: float,
    ) -> None:
        self._request, self._eps = request, eps
        self._first_norm, self._first_sizes = residual_norm, sizes
        self.residual_tolerance = max(request.residual_atol, request.residual_rtol * residual_norm)
        self._is_plain = options.is_published_iteration and options.operator == "form"
        self._trusts_residual = self._is_plain or (
            options.is_published_iteration and len(sizes) == 1
        )
        self._first_step: float | None = None
        self._residual = np.zeros_like(sizes)
        self.reduction = self._residual_reduction(residual_norm) or 1e-8

    def accepts_incoming(self) -> bool:
        """Whether Newton would return at once."""
        return self._first_norm < self.residual_tolerance or self._first_norm == 0

    def expect(self, residual_norm: float) -> None:
        """Set `reduction` for a run that starts from this residual."""
        self.reduction = self._residual_reduction(residual_norm) or max(
            self.reduction, min(self._implied_accuracy() * self._first_norm / residual_norm, 0.1)
        )

    def on_residual(
        self, residual: np.ndarray, progress: Progress, noise: np.ndarray
    ) -> Reason | None:
        """Test on F alone, to save the last solve with P. The errors follow F from the last."""
        norm = length(residual)
        if norm == 0 or (self._trusts_residual and norm < self.residual_tolerance):
            return Reason.CONVERGED_RESIDUAL
        previous, self._residual = self._residual, residual
        if not progress.merits:
            return None
        errors = progress.errors * np.fmax(residual / previous, 0).max()
        fields = self._field_reduction(errors, progress, noise)
        script = self._residual_reduction(norm)
        if self._request.test is None and script > 1 and fields >= 1:
            return Reason.CONVERGED_RESIDUAL
        self.reduction = min(max(script, self._step_reduction(errors, progress)), fields)
        return None

    def on_step(self, progress: Progress, noise: np.ndarray) -> Reason | None:
        """Test a measured iterate."""
        norm = progress.residual_norms[-1]
        by_residual = self._residual_reduction(norm)
        if norm == 0 or (self._trusts_residual and by_residual > 1):
            return Reason.CONVERGED_RESIDUAL
        if self._is_plain:
            return self._on_plain_step(progress)
        by_step = self._step_reduction(progress.errors, progress)
        fields = self._field_reduction(progress.errors, progress, noise)
        self.reduction = min(max(by_residual, by_step), fields)
        if fields >= 1 and by_residual > 1:
            return Reason.CONVERGED_RESIDUAL
        # Small steps count only once this P has been seen to contract, and F has fallen too.
        if fields >= 1 and by_step > 1 and progress.iterations and norm < 0.1 * self._first_norm:
            return Reason.CONVERGED_INCREMENT
        return None

    def fields_are_accurate(self, progress: Progress, noise: np.ndarray) -> bool:
        """Whether the check on each field passes."""
        return self._is_plain or self._field_reduction(progress.errors, progress, noise) >= 1

    def at_rounding_error(self, progress: Progress) -> Reason | None:
        """The verdict on an iterate that cannot be improved: what Newton's tests make of it."""
        norm, step = progress.residual_norms[-1], length(progress.steps[-1])
        if norm < max(
            self.residual_tolerance, self._request.residual_per_step * progress.moved_in_norm
        ):
            return Reason.CONVERGED_RESIDUAL
        if step * progress.norm_ratio < self._step_tolerance(progress):
            return Reason.CONVERGED_INCREMENT
        return None

    def _on_plain_step(self, progress: Progress) -> Reason | None:
        if not progress.iterations:
            return None
        if self._first_step is None:
            self._first_step = progress.taken_in_norm
        request, size = self._request, progress.size_norm
        tolerance = max(
            request.step_atol, request.step_rtol * self._first_step, request.step_stol * size
        )
        # Anderson's own step can vanish far from the root, so the plain step must be small too.
        increment = max(progress.taken_in_norm, length(progress.steps[-1]) * progress.norm_ratio)
        return Reason.CONVERGED_INCREMENT if increment < tolerance else None

    def _residual_reduction(self, norm: float) -> float:
        return self.residual_tolerance / norm if norm else math.inf

    def _step_tolerance(self, progress: Progress) -> float:
        request, size = self._request, progress.size_norm
        return max(
            request.step_atol, request.step_rtol * progress.moved_in_norm, request.step_stol * size
        )

    def _step_reduction(self, errors: np.ndarray, progress: Progress) -> float:
        error, tolerance = (
            length(errors) * progress.norm_ratio,
            self._step_tolerance(progress),
        )
        floor = _ROUNDING_ULPS * self._eps * progress.size_norm * progress.norm_ratio
        target = min(tolerance, max(MARGIN * tolerance, floor))
        return target / error if error else (math.inf if target else 0.0)

    def _implied_accuracy(self, progress: Progress | None = None) -> float:
        """The relative accuracy that the script's tolerances amount to."""
        request = self._request
        loosest = max(request.residual_rtol, request.step_rtol, request.step_stol, _LOOSEST_IMPLIED)
        if request.test is not None or progress is None:
            return loosest
        size = progress.size_norm * progress.norm_ratio
        by_step = self._step_tolerance(progress) / size if size else 0.0
        return min(max(self.residual_tolerance / self._first_norm, by_step), loosest)

    def _field_reduction(self, errors: np.ndarray, progress: Progress, noise: np.ndarray) -> float:
        sizes = np.maximum(progress.size, _VANISHED * self._first_sizes)
        if noise.any():
            sizes = np.where(still_noise(noise, sizes), sizes.max(), sizes)
        accuracy = max(MARGIN * self._implied_accuracy(progress), 10 * _ROUNDING_ULPS * self._eps)
        pairs = zip(sizes.tolist(), errors.tolist(), strict=True)
        ratios = [accuracy * size / error if error else math.inf for size, error in pairs]
        return 0.0 if math.isnan(sum(ratios)) else min(ratios)
