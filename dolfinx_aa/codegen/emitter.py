"""Writes a traced kernel as one C loop that gathers, computes and scatters."""

from contextlib import suppress

from dolfinx_aa.codegen.dense import emit_dense
from dolfinx_aa.codegen.graph import Level
from dolfinx_aa.codegen.pieces import in_pieces
from dolfinx_aa.codegen.statements import Access, Signature, Statements, Target, c_table, times_sign
from dolfinx_aa.codegen.tables import with_fewer_columns
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.jit import Unsupported

__all__ = ["SLICE", "Access", "Signature", "Target", "emit"]

SLICE = 8
"""Rows that the matrix of sparse.c interleaves."""

_BUFFERED_ENTRIES = 64
_STATEMENT_LIMIT = {"vector": 12_000, "diagonal": 6_000, "matrix": 4_000}
_LARGEST_TENSOR = {"vector": 400, "diagonal": 100, "matrix": 27}  # rows


def emit(body: str, signature: Signature) -> str:
    """C source of ``assemble`` and of ``work``, its vector operations for a batch of entities."""
    if signature.target == "jacobian":
        return emit_dense(body, signature)
    try:
        return _unrolled(body, signature)
    except Unsupported:
        if signature.target != "vector":
            raise
    return emit_dense(body, signature)


def can_unroll(rows: int, target: Target) -> bool:
    """Whether an element with so many unknowns is small enough."""
    return rows <= _LARGEST_TENSOR[target]


def _unrolled(body: str, signature: Signature) -> str:
    size = signature.test.width * signature.test.block
    if not can_unroll(size, signature.target):
        raise Unsupported("the kernel is too large to compile quickly")
    trace = Trace(body, stride=size + 1 if signature.target == "diagonal" else 1)
    entries = {entry: node for entry, node in trace.entries.items() if node}
    emitters = [_Emitter(trace, entries, signature)]
    if signature.target == "vector":  # a matrix kernel would only take longer to compile
        with suppress(Unsupported):  # the mixing can make a kernel too large
            mixed = with_fewer_columns(trace.graph, entries, trace.columns)
            emitters.append(_Emitter(trace, mixed, signature))
    return min(emitters, key=lambda emitter: emitter.work).source


class _Emitter(Statements):
    def __init__(self, trace: Trace, entries: dict[int, int], signature: Signature) -> None:
        super().__init__(trace, signature)
        self._size = size = signature.test.width * signature.test.block
        if signature.target == "diagonal":
            entries = {entry // (size + 1): node for entry, node in entries.items()}
        self._entries = dict(sorted(entries.items()))
        self._needed = trace.graph.needed_for(list(entries.values()))
        if len(self._needed) > _STATEMENT_LIMIT[signature.target]:
            raise Unsupported("the kernel is too large to compile quickly")
        self.work = 4 * len(entries)
        self.source = self._write()

    def _write(self) -> str:
        signature = self._signature
        uniform = self._define([n for n in self._needed if self._nodes[n].level <= Level.UNIFORM])
        scalar = "float" if signature.target == "matrix" else "double"
        per_cell = self._cell_statements()
        # Scattering a few batches later keeps its dependent additions out of the kernel's way.
        batches = max(1, _BUFFERED_ENTRIES // max(len(self._entries), 1))
        each_batch = [
            f"for (int64_t b = 0, e = first; b < {batches} && e < end; ++b, e += LANES) {{",
            "const int lanes = end - e < LANES ? end - e : LANES;",
            "vd* A = tensors[b];",
        ]
        body = [
            *self._each_group(),
            *uniform,
            f"for (int64_t first = group[0]; first < end; first += {batches} * LANES) {{",
            f"vd tensors[{batches}][{len(self._entries) or 1}];",
            *each_batch,
            *self._rows(),
            *per_cell,
            *(f"A[{k}] = t{n};" for k, n in enumerate(self._entries.values())),
            "}",
            *each_batch,
            *self._scatter(),
            "}}}",
        ]
        pieces, body = in_pieces(body)
        lines = [
            *(c_table(*named) for named in self._trace.tables.items()),
            *pieces,
            f"const int64_t work = {self.work};",
            "const int64_t scratch_size = 0;",
            "void assemble(int64_t groups, const int32_t* group, const int32_t* const* maps,",
            "    const double* const* arrays, double* scratch, const double* c,",
            f"    {scalar}* restrict out, const int32_t* row_starts, const uint16_t* offsets,",
            "    const int32_t* cells) {",
            *body,
            "}",
        ]
        return "\n".join(lines) + "\n"

    def _cell_statements(self) -> list[str]:
        sums: dict[tuple[int, int], list[int]] = {}
        for n in self._needed:
            if self._nodes[n].op == "sum":
                sums.setdefault(self._nodes[n].data, []).append(n)  # type: ignore[arg-type]
        lines = []
        for (loop, points), totals in sums.items():
            inputs = self._trace.graph.needed_for([self._nodes[n].args[0] for n in totals])
            lines += self._define([n for n in inputs if self._nodes[n].level < Level.POINT])
            lines += [f"vd t{n} = SPLAT(0.0);" for n in totals]
            lines.append(f"for (int q{loop} = 0; q{loop} < {points}; ++q{loop}) {{")
            for total in totals:  # sum by sum, so that few values are live at once
                term = self._nodes[total].args[0]
                lines += self._define(self._missing_for(term), points)
                lines.append(f"t{total} += t{term};")
            lines.append("}")
            self._written.update(totals)
            self.work += points * len(totals)
        return lines + self._define([n for n in self._needed if self._nodes[n].level < Level.POINT])

    def _scatter(self) -> list[str]:
        rows, width, block, _ = test = self._signature.test
        lines = [
            "for (int l = 0; l < lanes; ++l) {",
            f"const int32_t* dofs = map{rows} + (e + l) * {width};",
        ]
        matrix = self._signature.target == "matrix"
        if matrix:
            lines.append(f"const uint16_t* at = offsets + (int64_t)cells[e + l] * {width**2};")
        for k, entry in enumerate(self._entries):
            row, column = divmod(entry, self._size) if matrix else (entry, 0)
            place = f"(int64_t)dofs[{row // block}] * {block} + {row % block}"
            if matrix:
                pair = row // block * width + column // block
                place = f"row_starts[{place}] + (at[{pair}] * {block} + {column % block}) * {SLICE}"
            lines.append(f"out[{place}] += A[{k}][l]{times_sign(test, row // block)};")
        return [*lines, "}"]
