"""Blocks from the forms' tangent kernels. The user's matrix is never filled."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen import action
from dolfinx_aa.codegen.action import Action, Side
from dolfinx_aa.codegen.factors import Contraction, Group, TangentKernel, require_stock_tangent
from dolfinx_aa.codegen.faults import guarded
from dolfinx_aa.codegen.vector import agreed_integrals
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linear.blocks import cell_matrix
from dolfinx_aa.linear.blocks.averages import Averages
from dolfinx_aa.linear.blocks.base import Blocks, Place, is_high
from dolfinx_aa.linear.blocks.cell_matrix import ByComponent, CellMatrix, CellTerms
from dolfinx_aa.linear.blocks.subspaces import Ghosted, Subspace
from dolfinx_aa.problem.linearisation import Linearisation

_WORTH_AVERAGING = 0.8  # of an action's width


class _Pass(NamedTuple):
    """A group of entities, and what takes its factors."""

    form: Any
    kernel: TangentKernel
    group: Group
    actions: list[Action]
    averaged: list[tuple[Averages, Action]]
    diagonals: list[tuple[int, int, Contraction]]  # with their subspace and component
    fine: list[CellTerms]
    coarse: list[CellTerms]


class MatrixFreeBlocks(Blocks):
    """A block between high degrees is only an action. The others are small, and are assembled.

    Construction is collective.

    Raises:
        Unsupported: Some integral has no tangent kernel.
    """

    fills_matrix = False

    def __init__(self, spaces: list[Subspace], forms: list[list[Any]]) -> None:
        super().__init__(spaces)
        ranks = spaces[0].layout.ranks
        with guarded(ranks) as guarded_ranks:
            self._native, self._kernels = _load(guarded_ranks, forms)
        self._actions: dict[Place, list[Action]] = {}
        self._rough: dict[int, list[Action]] = defaultdict(list)
        self._fine: dict[Place, CellMatrix] = {}
        self._coarse: dict[int, CellMatrix] = {}
        self._vectors: dict[int, tuple[Ghosted, Ghosted]] = {}
        self._diagonals: dict[int, np.ndarray] = {}
        sorted_terms = [
            (form, kernel, group, self._sort(functions, group))
            for functions, form, kernel in self._kernels
            for group in kernel.groups
        ]
        if ranks.any(any(terms is None for *_, terms in sorted_terms)):
            raise Unsupported("the kernel's blocks are not laid out as expected")
        places = ranks.comm.allreduce(
            [place for *_, terms in sorted_terms for place in terms or ()]
        )
        for place in sorted(set(places)):
            self._allocate(*place)
        self._passes = [self._plan(*each[:3], each[3] or {}) for each in sorted_terms]

    def has(self, i: int, j: int) -> bool:
        return (i, j) in self._actions or super().has(i, j)

    def times(self, i: int, j: int, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        actions = self._actions.get((j, i) if transpose else (i, j))
        if actions is None:
            return super().times(i, j, x, transpose)
        return self._apply(actions, i, j, x, transpose)

    def roughly_times(self, k: int, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        if (k, k) not in self._actions:
            return super().roughly_times(k, x, transpose)
        return self._apply(self._rough[k], k, k, x, transpose)

    def product(self, jacobian: Linearisation, vector: np.ndarray) -> np.ndarray:
        layout, constraints = jacobian.problem.layout, jacobian.problem.constraints
        layout.load(constraints.fill(vector.copy()))
        given = [u.x.array.copy() for u in layout.functions]
        layout.load(jacobian.point.newton_x)

        def add_to(index: int, out: np.ndarray) -> None:
            for (row, column), form, kernel in self._kernels:
                if row == index:
                    kernel.add_product(out, given[column], compat.pack_constants(form))

        return constraints.complete_step(layout.assemble(add_to), -vector)

    def diagonal(self, k: int) -> np.ndarray:
        return self._diagonals[k] if k in self._diagonals else super().diagonal(k)

    def destroy(self) -> None:
        super().destroy()
        while self._vectors:
            for vector in self._vectors.popitem()[1]:
                vector.destroy()

    def _apply(
        self, actions: list[Action], i: int, j: int, x: np.ndarray, transpose: bool
    ) -> np.ndarray:
        given, sums = self._vectors[j][0].spread(x), self._vectors[i][1]
        sums.array.fill(0.0)
        for each in actions:
            each.add_to(sums.array, given, transpose)
        return sums.summed() * self.free[i]

    def _assemble(self, jacobian: Linearisation, with_coarse: bool) -> None:
        problem = jacobian.problem
        problem.tally.jacobian_assemblies += 1
        problem.layout.load(jacobian.point.newton_x)
        matrices = [*self._fine.values(), *(self._coarse.values() if with_coarse else ())]
        for matrix in matrices:
            matrix.begin()
        sums = {k: self._vectors[k][1] for k in self.coarse}
        for vector in sums.values():
            vector.array.fill(0.0)
        for each in self._passes:
            self._run(each, with_coarse)
        for matrix in matrices:
            matrix.finish()
        self._diagonals = {k: vector.summed().copy() for k, vector in sums.items()}

    def _run(self, each: _Pass, with_coarse: bool) -> None:
        for span, factors in each.kernel.spans(each.group, compat.pack_constants(each.form)):
            cells = each.group.cells[span]
            for stored in each.actions:
                stored.store(span, factors)
            for averages, stored in each.averaged:
                stored.store(span, averages(factors))
            for matrices in each.fine + (each.coarse if with_coarse else []):
                matrices.add(cells, factors)
            for k, component, diagonal in each.diagonals:
                entries = self.spaces[k].nodes.cells[cells] * self.spaces[k].block + component
                np.add.at(self._vectors[k][1].array, entries.ravel(), diagonal(factors).ravel())

    def _sort(self, functions: Place, group: Group) -> dict[Place, ByComponent] | None:
        """A group's terms by their block; None if one is not of a whole component."""
        owners = [
            {
                tuple(places): (k, component)
                for k, space in enumerate(self.spaces)
                if space.function == function
                for component, places in enumerate(space.places.T.tolist())
            }
            for function in functions
        ]
        blocks: dict[Place, ByComponent] = defaultdict(lambda: defaultdict(list))
        for term in group.terms:
            if term.rows not in owners[0] or term.columns not in owners[1]:
                return None
            (i, row), (j, column) = owners[0][term.rows], owners[1][term.columns]
            blocks[i, j][row, column].append(term)
        return blocks

    def _allocate(self, i: int, j: int) -> None:
        test, trial = self.spaces[i], self.spaces[j]
        if not (is_high(test) and is_high(trial)):
            self._fine[i, j] = CellMatrix(self._native, test, trial)
            self.matrices[i, j] = self._fine[i, j].matrix
            return
        self._actions[i, j] = []
        for k in sorted({i, j} - self._vectors.keys()):
            self._vectors[k] = Ghosted(self.spaces[k]), Ghosted(self.spaces[k])
        if i == j:
            self._coarse[i] = CellMatrix(self._native, test.linear, test.linear)
            self.coarse[i] = self._coarse[i].matrix

    def _plan(
        self, form: Any, kernel: TangentKernel, group: Group, blocks: dict[Place, ByComponent]
    ) -> _Pass:
        made = _Pass(form, kernel, group, [], [], [], [], [])
        for (i, j), terms in blocks.items():
            test, trial = self.spaces[i], self.spaces[j]
            if (i, j) in self.matrices:
                made.fine.append(CellTerms(self._fine[i, j], terms))
                continue
            for loop in sorted({term.loop for own in terms.values() for term in own}):
                made.actions.append(self._action(test, trial, group, terms, loop))
                self._actions[i, j].append(made.actions[-1])
                if i == j:
                    self._rough[i].append(self._roughened(made, test, terms, loop))
            if i != j:
                continue
            made.coarse.append(CellTerms(self._coarse[i], terms, test.embedding))
            for (row, column), own in terms.items():
                if row == column:
                    made.diagonals.append((i, row, Contraction((t, t.test * t.trial) for t in own)))
        return made

    def _roughened(self, made: _Pass, space: Subspace, terms: ByComponent, loop: int) -> Action:
        """The last action's stand-in from the mean tangent, if that is much less work."""
        exact, rule = made.actions[-1], made.kernel.rules.get(loop)
        if rule is None or rule.min() <= 0:
            return exact
        terms = {place: [t for t in own if t.loop == loop] for place, own in terms.items()}
        averages = Averages([term for own in terms.values() for term in own], rule)
        terms = {p: [new for t in own for new in averages.terms_for(t)] for p, own in terms.items()}
        if not any(terms.values()):
            return exact
        rough = self._action(space, space, made.group, terms, loop)
        if rough.width > _WORTH_AVERAGING * exact.width:
            return exact
        made.averaged.append((averages, rough))
        return rough

    def _action(
        self, test: Subspace, trial: Subspace, group: Group, terms: ByComponent, loop: int
    ) -> Action:
        listed = [(*place, t) for place, own in terms.items() for t in own if t.loop == loop]
        rows, columns, own = map(list, zip(*listed, strict=True))
        return Action(
            self._native,
            own,
            Side(test.nodes.cells[group.cells], test.block, rows, [t.test for t in own]),
            Side(trial.nodes.cells[group.cells], trial.block, columns, [t.trial for t in own]),
        )


def _load(
    ranks: Collective, forms: list[list[Any]]
) -> tuple[Native, list[tuple[Place, Any, TangentKernel]]]:
    """The fixed code, and each integral's checked kernel with its form and that form's place."""
    integrals = [
        ((i, j), form, integral)
        for i, row in enumerate(forms)
        for j, form in enumerate(row)
        if form is not None
        for integral in agreed_integrals(ranks, form)
    ]
    makers: list[Callable[[], Any]] = [partial(Native, ranks, action.SOURCE, cell_matrix.SOURCE)]
    makers += [partial(TangentKernel, ranks, form, integral) for _, form, integral in integrals]
    native, *kernels = all_of(makers)
    for _, form, integral in integrals:
        require_stock_tangent(ranks, form, integral)
    return native, [(*each[:2], kernel) for each, kernel in zip(integrals, kernels, strict=True)]
