"""What the parts of a solve cost, from counted work, so that a run repeats exactly.

The unit is about a nanosecond on one core, and the coefficients are fits to timings. Only ratios
matter, and only to a factor of two or three: they choose the preconditioner, never the answer.
"""

from typing import NamedTuple

from dolfinx_aa.linear.base import UnitCosts
from dolfinx_aa.problem.callbacks import Callbacks
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual

_PYTHON_PER_ITERATION = 250e3
_FUSED_OPERATION = 0.05
_PACKAGE_UNKNOWN = 2.5e3  # what MUMPS and its like spend on each, however narrow the matrix
_USUAL_PRODUCTS = 200  # in a solve by a Krylov method
_REFERENCE_SIZE = 7e4  # unknowns at which direct solvers were timed


class Size(NamedTuple):
    """A discrete problem, counted on all ranks.

    Attributes:
        width: Unknowns on one cell.
        fused_work: Vector operations in one fused residual.
        stock_share: 1 if the stock assembler runs for the residual, and 0 if it does not.
    """

    unknowns: float
    cells: float
    width: int
    dimension: int
    ranks: int
    fused_work: float = 0.0
    stock_share: float = 1.0


def stock_step_seconds(layout: Layout, callbacks: Callbacks) -> float:
    """About how long one iteration of the script's own Newton takes."""
    costs = unit_costs(_stock_size(layout))
    solving = costs.factorisation if callbacks.is_direct else _USUAL_PRODUCTS * costs.product
    if callbacks.is_direct and callbacks.ksp.getPC().getFactorSolverType() not in (None, "petsc"):
        solving += _PACKAGE_UNKNOWN * costs.unknowns / layout.ranks.size
    return 1e-9 * (costs.assembly + solving)


def _stock_size(layout: Layout) -> Size:
    unknowns = float(max(layout.global_size, 1))
    size = Size(unknowns, 2.0 * unknowns, 3, 2, layout.ranks.size)  # a guess, if nothing is known
    if layout.functions:
        spaces = [u.function_space for u in layout.functions]
        topology = spaces[0].mesh.topology
        size = size._replace(
            cells=topology.index_map(topology.dim).size_global,
            width=sum(V.dofmap.dof_layout.num_dofs * V.dofmap.bs for V in spaces),
            dimension=topology.dim,
        )
    return size


def size_of(evaluator: FormResidual | CallbackResidual) -> Size:
    """Count a problem. Collective."""
    layout, size = evaluator.layout, _stock_size(evaluator.layout)
    if evaluator.name != "stock":
        work = sum(kernel.work for each in evaluator.assemblers for kernel in each.kernels)
        # Until it is timed, a callback's own work is taken to be like the stock assembler's.
        is_fused = evaluator.name == "fused" and isinstance(evaluator, FormResidual)
        size = size._replace(fused_work=layout.ranks.total(work), stock_share=float(not is_fused))
    return size


def unit_costs(size: Size) -> UnitCosts:
    """Price the parts of a solve."""
    cells, width, share = size.cells / size.ranks, size.width, size.unknowns / size.ranks
    sharing = min(1.0, 0.1 + 1.2 * (size.unknowns / max(size.cells * width, 1)) ** 0.75)
    entries = cells * width**2 * sharing
    fused = _FUSED_OPERATION * size.fused_work / size.ranks
    product, fused_product = 0.6 * entries + 2 * share + 3e3, 0.3 * entries + share + 30e3

    # Nested dissection: n^1.5 and n log n in 2D, n² and n^(4/3) in 3D.
    growth = size.unknowns / _REFERENCE_SIZE
    if size.dimension == 3:
        factorisation, substitution = 300 + 3000 * growth**0.8, 10 + 50 * growth**0.33
    else:
        factorisation, substitution = 200 + 300 * growth**0.5, 25
    stock = 25 * cells * width**1.4 * size.stock_share
    assembly = (35 * cells + 0.3 * fused) * width**2 + 80e3
    if not size.stock_share:
        assembly = 0.5 * width * fused + 2 * cells * width**2 + 20e3
    return UnitCosts(
        unknowns=size.unknowns,
        entries=entries * size.ranks,
        dimension=size.dimension,
        residual=fused + stock,
        overhead=10 * share + _PYTHON_PER_ITERATION,
        assembly=assembly,
        fused_assembly=0.75 * width * fused + 6 * fused_product + 300e3,
        product=product,
        fused_product=fused_product,
        factorisation=entries * factorisation,
        substitution=entries * substitution + 50e3,
    )
