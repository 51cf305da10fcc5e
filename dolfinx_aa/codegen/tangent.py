"""Writes a kernel that stops at the tangent: the factors f(q) of A[i][j] = Σ f·S[q][i]·T[q][j].

The library's ``description`` says, in JSON, which S and T each factor belongs to.
"""

import json
import re
from collections import defaultdict
from typing import Any

import numpy as np

from dolfinx_aa.codegen.blocks import Basis, BlockTrace
from dolfinx_aa.codegen.graph import Level
from dolfinx_aa.codegen.pieces import in_pieces
from dolfinx_aa.codegen.products import loop
from dolfinx_aa.codegen.quadrature import Loop
from dolfinx_aa.codegen.statements import Signature, Statements, c_table
from dolfinx_aa.jit import Unsupported

_STATEMENT_LIMIT = 40_000
_INDEX = re.compile(r"\[(?:entity\[(\d)\]|(\d+))\]")


def emit_tangent(body: str, signature: Signature) -> str:
    """C source whose ``assemble`` writes factor k of the entities in a span to row k of ``out``."""
    assert signature.trial is not None
    trace = BlockTrace(body, signature.trial.width * signature.trial.block)
    return _Tangent(trace, signature).write()


class _Tangent(Statements):
    _trace: BlockTrace

    def __init__(self, trace: BlockTrace, signature: Signature) -> None:
        super().__init__(trace, signature)
        self._steady: dict[int, int] = {}  # the row of each node
        self._varying: dict[Loop, dict[int, int]] = defaultdict(dict)
        self._summed: dict[Loop, dict[int, int]] = defaultdict(dict)
        self._count = 0

    def write(self) -> str:
        terms = [
            {"rows": rows, "columns": columns, **self._term(*key, factor)}
            for (rows, columns), block in self._trace.blocks.items()
            for key, factor in block.items()
        ]
        looped = [n for kind in (self._varying, self._summed) for on in kind.values() for n in on]
        needed = self._trace.graph.needed_for([*self._steady, *looped])
        if len(needed) > _STATEMENT_LIMIT:
            raise Unsupported("the kernel is too large to compile quickly")
        uniform = self._define([n for n in needed if self._nodes[n].level <= Level.UNIFORM])
        per_cell = self._define([n for n in needed if self._nodes[n].level == Level.CELL])
        per_cell += [f"ROW_OUT({row}) = t{n};" for n, row in self._steady.items()]
        for quadrature in sorted({*self._varying, *self._summed}):
            per_cell += self._over_points(quadrature)
        tables = {name: table.tolist() for name, table in self._trace.tables.items()}
        description = json.dumps({"factors": self._count, "terms": terms, "tables": tables})
        body = [
            *self._each_group(),
            "if (span[0] < group[0] || span[0] >= end) continue;",
            *uniform,
            "for (int64_t e = span[0]; e < span[1]; e += LANES) {",
            "const int lanes = span[1] - e < LANES ? span[1] - e : LANES;",
            *self._rows(),
            *per_cell,
            "}}",
        ]
        pieces, body = in_pieces(body)
        lines = [
            *(c_table(*named) for named in self._trace.tables.items()),
            f"const char* description = {json.dumps(description)};",
            f"const int64_t work = {self.work};",
            "const int64_t scratch_size = 0;",
            "typedef double loose __attribute__((vector_size(8 * LANES), aligned(8)));",
            "#define ROW_OUT(row) *(loose*)(out + (row) * span[2] + e - span[0])",
            *pieces,
            "void assemble(int64_t groups, const int32_t* group, const int32_t* const* maps,",
            "    const double* const* arrays, double* scratch, const double* c,",
            "    double* restrict out, const int64_t* restrict span) {",
            *body,
            "}",
        ]
        return "\n".join(lines) + "\n"

    def _term(self, quadrature: Loop, test: Basis, trial: Basis, factor: int) -> dict[str, Any]:
        """A factor takes one row if it is known up to a weight, or if only its sum matters."""
        graph, (number, points) = self._trace.graph, quadrature
        steady, varying = graph.split(factor)
        weights = None
        if varying == graph.one or varying in self._trace.columns:
            weights = self._trace.columns.get(varying, np.ones(points)).tolist()
            row = self._row(self._steady, steady, 1)
        elif test.step or trial.step:
            row = self._row(self._varying[quadrature], factor, points)
        else:
            weights = [1 / points] * points
            row = self._row(self._summed[quadrature], factor, 1)
        bases = {"test": _described(test), "trial": _described(trial)}
        return {"loop": number, "points": points, "row": row, "weights": weights, **bases}

    def _row(self, rows: dict[int, int], node: int, count: int) -> int:
        if node not in rows:
            rows[node] = self._count
            self._count += count
        return rows[node]

    def _over_points(self, quadrature: Loop) -> list[str]:
        (number, points), sums = quadrature, self._summed[quadrature]
        uses = [
            (n, f"ROW_OUT({r} + q{number}) = t{n};") for n, r in self._varying[quadrature].items()
        ]
        uses += [(n, f"sum{row} += t{n};") for n, row in sums.items()]
        lines = [f"vd sum{row} = SPLAT(0.0);" for row in sums.values()]
        lines.append(loop(f"q{number}", points))
        for node, statement in uses:
            lines += [*self._define(self._missing_for(node), points), statement]
        return [*lines, "}", *(f"ROW_OUT({row}) = sum{row};" for row in sums.values())]


def _described(basis: Basis) -> dict[str, Any]:
    """An index is a number, or in a list the place of one among the entity's own."""
    indices = [[int(own)] if own else int(fixed) for own, fixed in _INDEX.findall(basis.text)]
    return {"table": basis.text.partition("[")[0], "indices": indices, "varies": bool(basis.step)}
