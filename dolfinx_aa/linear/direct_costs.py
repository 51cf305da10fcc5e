"""What a direct solve costs with our factor and with PETSc's, in about nanoseconds.

The coefficients are fits to timings on finite element matrices in one to three dimensions.
"""

import math

from dolfinx_aa.linalg.work import Work

ACCURACY = 1e-13
"""The relative error that refinement aims at."""

_PRODUCT_ENTRY, _PRODUCT_CALL = 0.7, 40e3
_RESTRICTED_ENTRY, _RESTRICTED_CALL = 3, 300e3
_LU_FLOP, _LU_UNKNOWN, _LU_ORDERED_UNKNOWN, _LU_FILL = 0.3, 20, 170, 12
_PACKAGE_CALL, _PACKAGE_UNKNOWN, _PACKAGE_ORDERED_UNKNOWN = 200e3, 2500, 1500


def own_cost(work: Work, solves: int, single_error: float | None = None) -> float:
    """A factorisation and so many solves: in double precision, or in single with this error."""
    if single_error is None:
        return work.factorisation(True) + solves * work.solve(True)
    steps = math.ceil(math.log(ACCURACY) / math.log(single_error))
    product = _PRODUCT_ENTRY * work.entries + _PRODUCT_CALL
    return work.factorisation(False) + solves * (steps * work.solve(False) + (steps - 1) * product)


def restriction_cost(whole: Work) -> float:
    """That of making the plan of a whole matrix fit a part."""
    return _RESTRICTED_ENTRY * whole.entries + _RESTRICTED_CALL


def petsc_cost(work: Work, package: str | None, is_new_pattern: bool) -> float:
    """A factorisation by PETSc's own LU, or by a package such as MUMPS."""
    if package in (None, "petsc"):
        ordering = _LU_ORDERED_UNKNOWN * work.unknowns + _LU_FILL * work.factor_entries
        return _LU_FLOP * work.flops + _LU_UNKNOWN * work.unknowns + is_new_pattern * ordering
    fronts = work._replace(unknowns=0, entries=0).factorisation(is_double=True)
    per_unknown = _PACKAGE_UNKNOWN + is_new_pattern * _PACKAGE_ORDERED_UNKNOWN
    return _PACKAGE_CALL + per_unknown * work.unknowns + fronts


def share_of(whole: Work, share: float) -> Work:
    """About the work of a part with this share of the unknowns."""
    part = Work(*(share * each for each in whole))
    return part._replace(flops=share**1.5 * whole.flops, is_shared=whole.is_shared)
