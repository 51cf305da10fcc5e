"""Writes a kernel of any element size: factors at the points, dense products, then the scatter.

The tensors of a batch of entities lie block by block in A, and the factors in F. Blocks that are
equal, or each other's transpose, are computed once.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dolfinx_aa.codegen.blocks import Basis, BlockTrace, Place, Terms
from dolfinx_aa.codegen.graph import Level
from dolfinx_aa.codegen.pieces import in_pieces
from dolfinx_aa.codegen.products import loop, product
from dolfinx_aa.codegen.quadrature import Loop
from dolfinx_aa.codegen.statements import Access, Signature, Statements, c_table, times_sign
from dolfinx_aa.jit import Unsupported

_STATEMENT_LIMIT = 40_000
_UNROLLED = 16  # entries of a block
_NO_TRIAL = Access(0, 1, 1)


class _Stored(NamedTuple):
    """Entry (i, j) of a block is A[start + i * down + j * across]."""

    start: int
    down: int
    across: int


def emit_dense(body: str, signature: Signature) -> str:
    """As `emit`, for a "jacobian" or a "vector"."""
    trial = signature.trial or _NO_TRIAL
    return _Dense(BlockTrace(body, trial.width * trial.block), signature).write()


class _Dense(Statements):
    _trace: BlockTrace

    def __init__(self, trace: BlockTrace, signature: Signature) -> None:
        super().__init__(trace, signature)
        self._functions: dict[str, str] = {}
        self._references: dict[bytes, tuple[str, np.ndarray]] = {}
        self._kept: dict[tuple[Loop, int], int] = {}  # where in F a factor's values are
        self._summed: dict[tuple[Loop, int], str] = {}  # factors of which only the sum matters
        self._steady: list[int] = []
        self._products: list[str] = []
        self._scattered: set[int] = set()  # test nodes, then trial nodes
        self._size = self._factors = 0

    def write(self) -> str:
        stored = self._store_blocks()
        outputs = [*self._steady, *(n for _, n in (*self._kept, *self._summed))]
        needed = self._trace.graph.needed_for(outputs)
        if len(needed) > _STATEMENT_LIMIT:
            raise Unsupported("the kernel is too large to compile quickly")
        uniform = self._define([n for n in needed if self._nodes[n].level <= Level.UNIFORM])
        factors = self._factor_statements()
        scatter = self._scatter(stored)
        nodes = self._signature.test.width + (self._signature.trial or _NO_TRIAL).width
        written = ", ".join(str(int(node in self._scattered)) for node in range(nodes))
        target = "double* const*" if self._signature.trial else "double* restrict"
        body = [
            "vd* restrict A = (vd*)(((uintptr_t)scratch + sizeof(vd) - 1) & -sizeof(vd));",
            f"vd* restrict F = A + {self._size};",
            *self._each_group(),
            *uniform,
            "for (int64_t e = group[0]; e < end; e += LANES) {",
            "const int lanes = end - e < LANES ? end - e : LANES;",
            *self._rows(),
            *factors,
            *self._products,
            *scatter,
            "}}",
        ]
        pieces, body = in_pieces(body)
        lines = [
            *(c_table(*named) for named in self._trace.tables.items()),
            *(c_table(*named) for named in self._references.values()),
            *(
                f"static __attribute__((noinline, noclone)) void {name}{text}"
                for text, name in self._functions.items()
            ),
            *pieces,
            f"const _Bool written_nodes[] = {{{written}}};",
            f"const int64_t work = {self.work};",
            f"const int64_t scratch_size = {self._size + self._factors + 1} * LANES;",
            "void assemble(int64_t groups, const int32_t* group, const int32_t* const* maps,",
            "    const double* const* arrays, double* scratch, const double* c,",
            f"    {target} out, const uint16_t* offsets) {{",
            *body,
            "}",
        ]
        return "\n".join(lines) + "\n"

    def _store_blocks(self) -> dict[Place, _Stored]:
        known: dict[frozenset[object], _Stored] = {}
        stored = {}
        for (rows, columns), terms in self._trace.blocks.items():
            key = frozenset(terms.items())
            if key not in known:
                mirror = frozenset(((q, t, s), n) for (q, s, t), n in terms.items())
                known[mirror] = _Stored(self._size, 1, len(columns))
                known[key] = _Stored(self._size, len(columns), 1)
                self._compute(terms, (len(rows), len(columns)))
            stored[rows, columns] = known[key]
        return stored

    def _compute(self, terms: Terms, shape: tuple[int, int]) -> None:
        """Append a block to A."""
        references: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape))
        by_loop: dict[Loop, Terms] = defaultdict(dict)
        for key, factor in terms.items():
            if found := self._on_reference_cell(*key, factor):
                references[found[0]] += found[1]
            else:
                by_loop[key[0]][key] = factor
        size = shape[0] * shape[1]
        if references:
            parts = [f"{f} * {self._reference(table)}[k]" for f, table in references.items()]
            self._products += [
                loop("k", size, unroll=size if size <= _UNROLLED else 1),
                f"A[{self._size} + k] = {' + '.join(parts)}; }}",
            ]
            self.work += size * len(parts)
        for k, (quadrature, part) in enumerate(by_loop.items()):
            self._contract(quadrature, part, shape, adds=bool(k or references))
        self._size += size

    def _on_reference_cell(
        self, quadrature: Loop, test: Basis, trial: Basis, factor: int
    ) -> tuple[str, np.ndarray] | None:
        """A term as one value for each cell times a constant matrix, if it is that."""
        values, points = self._trace.values, quadrature[1]
        if test not in values or trial not in values:
            return None
        steady, varying = self._trace.graph.split(factor)
        if varying == self._trace.graph.one or varying in self._trace.columns:
            self._steady.append(steady)
            weights = self._trace.columns.get(varying, np.ones(points))[:, None]
            left, right = values[test] * weights, values[trial] * np.ones((points, 1))
            return f"t{steady}", left.T @ right
        if test.step or trial.step:
            return None
        name = self._summed.setdefault((quadrature, factor), f"sum{len(self._summed)}")
        return name, values[test].T @ values[trial]

    def _reference(self, table: np.ndarray) -> str:
        new = f"reference{len(self._references)}", table.ravel()
        return self._references.setdefault(table.tobytes(), new)[0]

    def _contract(self, quadrature: Loop, terms: Terms, shape: tuple[int, int], adds: bool) -> None:
        points, strides, pairs = quadrature[1], (shape[1], 1), [key[1:] for key in terms]
        if len({s for s, _ in pairs}) > len({t for _, t in pairs}):  # the cost follows the S
            shape, strides, pairs = shape[::-1], strides[::-1], [(t, s) for s, t in pairs]
        left, right = (sorted(set(side)) for side in zip(*pairs, strict=True))
        numbered = sorted(
            ((left.index(s), right.index(t)), factor)
            for (s, t), factor in zip(pairs, terms.values(), strict=True)
        )
        steps = [s.step for s in left], [t.step for t in right]
        text = product(shape, points, steps, [pair for pair, _ in numbered], strides, adds)
        name = self._functions.setdefault(text, f"product{len(self._functions)}")
        arguments = [f"A + {self._size}", *(basis.text for basis in left + right)]
        for _, factor in numbered:
            if (quadrature, factor) not in self._kept:
                self._kept[quadrature, factor] = self._factors
                self._factors += points
            arguments.append(f"F + {self._kept[quadrature, factor]}")
        self._products.append(f"{name}({', '.join(arguments)});")
        self.work += points * shape[1] * (len(terms) + len(left) * shape[0])

    def _factor_statements(self) -> list[str]:
        lines = [f"vd {name} = SPLAT(0.0);" for name in self._summed.values()]
        uses: dict[Loop, list[tuple[int, str]]] = defaultdict(list)
        for (quadrature, n), start in self._kept.items():
            uses[quadrature].append((n, f"F[{start} + q{quadrature[0]}] = t{n};"))
        for (quadrature, n), name in self._summed.items():
            uses[quadrature].append((n, f"{name} += t{n};"))
        for (number, points), statements in uses.items():
            inputs = self._trace.graph.needed_for([n for n, _ in statements])
            lines += self._define([n for n in inputs if self._nodes[n].level < Level.POINT])
            lines.append(loop(f"q{number}", points))
            for n, statement in statements:  # one by one, so that few values are live at once
                lines += [*self._define(self._missing_for(n), points), statement]
            lines.append("}")
        for n in self._steady:
            lines += self._define(self._missing_for(n))
        return lines

    def _scatter(self, stored: dict[Place, _Stored]) -> list[str]:
        """Adds A to the output. The components of a pair of nodes go together."""
        test, trial = self._signature.test, self._signature.trial or _NO_TRIAL
        by_nodes: dict[tuple[range, range], list[tuple[int, int, _Stored]]] = defaultdict(list)
        for (rows, columns), where in stored.items():
            nodes = _nodes(rows, test.block), _nodes(columns, trial.block)
            by_nodes[nodes].append((rows[0] % test.block, columns[0] % trial.block, where))
            self.work += 4 * len(rows) * len(columns)
        lines = [
            "#pragma GCC unroll 1\nfor (int64_t l = 0; l < lanes; ++l) {",
            f"const int32_t* dofs = map{test.map} + (e + l) * {test.width};",
            "const double* restrict a = (const double*)A + l;",
        ]
        for (down, across), parts in by_nodes.items():
            is_small = len(down) * len(across) * len(stored) <= 4 * _UNROLLED
            lines += [
                loop("i", len(down), unroll=len(down) if is_small else 1),
                f"const int64_t node = {down.start} + i * {down.step};",
                f"const int64_t row = (int64_t)dofs[node] * {test.block};",
            ]
            signs = times_sign(test, "node") + times_sign(
                trial, f"{across.start} + j * {across.step}"
            )
            self._scattered.update(down, (test.width + node for node in across))
            values = [f"a[({s} + i * {di} + j * {dj}) * LANES]{signs}" for *_, (s, di, dj) in parts]
            if self._signature.trial:
                lines += self._to_matrix(across, [part[:2] for part in parts], values)
            else:
                lines.append("const int j = 0;")
                lines += [f"out[row + {p[0]}] += {v};" for p, v in zip(parts, values, strict=True)]
            lines.append("}")
        return [*lines, "}"]

    def _to_matrix(
        self, across: range, parts: list[tuple[int, int]], values: list[str]
    ) -> list[str]:
        """One node's rows. positions.c describes ``out`` and ``offsets``."""
        test, trial = self._signature.test, self._signature.trial or _NO_TRIAL
        rows = sorted({r for r, _ in parts})
        half = " + (at >> 15)" if self._signature.is_parallel else ""
        starts = [f"double* const start{r} = out[2 * (row + {r}){half}];" for r in rows]
        return [
            f"const uint16_t* ats = offsets + ((e + l) * {test.width} + node) * {trial.width};",
            *([] if half else starts),
            loop("j", len(across), unroll=len(across) if len(across) * len(parts) <= 10 else 1),
            f"const int64_t at = ats[{across.start} + j * {across.step}];",
            *(starts if half else []),
            *(f"start{r}[at + {k}] += {v};" for (r, k), v in zip(parts, values, strict=True)),
            "}",
        ]


def _nodes(dofs: tuple[int, ...], block: int) -> range:
    """The nodes of one component's degrees of freedom."""
    step = (dofs[1] - dofs[0]) // block if len(dofs) > 1 else 1
    nodes = range(dofs[0] // block, dofs[-1] // block + 1, step or 1)
    if tuple(node * block + dofs[0] % block for node in nodes) != dofs:
        raise Unsupported("the kernel's blocks are not laid out as expected")
    return nodes
