"""Writes a traced kernel as one C loop that gathers, computes and scatters."""

from contextlib import suppress
from typing import Literal, NamedTuple

from dolfinx_aa.codegen.graph import Level, Node
from dolfinx_aa.codegen.tables import with_fewer_columns
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.jit import Unsupported

Target = Literal["vector", "diagonal", "matrix"]

SLICE = 8
"""Rows that the matrix of sparse.c interleaves."""

_BUFFERED_ENTRIES = 64
_STATEMENT_LIMIT = {"vector": 12_000, "diagonal": 6_000, "matrix": 4_000}
_LARGEST_TENSOR = {"vector": 400, "diagonal": 100, "matrix": 27}  # rows


class Access(NamedTuple):
    """How an entity finds its values in an array: ``array[map[entity, j] * block + k]``."""

    map: int
    width: int
    block: int


class Signature(NamedTuple):
    """All that the generated code depends on, besides the kernel."""

    target: Target
    test: Access
    geometry: Access
    coefficients: tuple[Access, ...]


def emit(body: str, signature: Signature) -> str:
    """C source of ``assemble`` and of ``work``, its vector operations for a batch of entities."""
    size = signature.test.width * signature.test.block
    if size > _LARGEST_TENSOR[signature.target]:
        raise Unsupported("the kernel is too large to compile quickly")
    trace = Trace(body, stride=size + 1 if signature.target == "diagonal" else 1)
    entries = {entry: node for entry, node in trace.entries.items() if node}
    emitters = [_Emitter(trace, entries, signature)]
    if signature.target == "vector":  # a matrix kernel would only take longer to compile
        with suppress(Unsupported):  # the mixing can make a kernel too large
            mixed = with_fewer_columns(trace.graph, entries, trace.columns)
            emitters.append(_Emitter(trace, mixed, signature))
    return min(emitters, key=lambda emitter: emitter.work).source


class _Emitter:
    def __init__(self, trace: Trace, entries: dict[int, int], signature: Signature) -> None:
        self._trace, self._signature, self._nodes = trace, signature, trace.graph.nodes
        self._size = size = signature.test.width * signature.test.block
        if signature.target == "diagonal":
            entries = {entry // (size + 1): node for entry, node in entries.items()}
        self._entries = dict(sorted(entries.items()))
        self._needed = trace.graph.needed_for(list(entries.values()))
        if len(self._needed) > _STATEMENT_LIMIT[signature.target]:
            raise Unsupported("the kernel is too large to compile quickly")
        self._written: set[int] = set()
        self.work = 4 * len(entries)
        self.source = self._write()

    def _write(self) -> str:
        signature = self._signature
        accesses = signature.test, signature.geometry, *signature.coefficients
        widths = {access.map: access.width for access in accesses}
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
        tables = [
            f"static const double {name}{''.join(f'[{n}]' for n in table.shape)} = "
            f"{{{', '.join(map(repr, table.ravel().tolist()))}}};"
            for name, table in self._trace.tables.items()
        ]
        lines = [
            *tables,
            f"const int64_t work = {self.work};",
            "void assemble(int64_t groups, const int32_t* group, const int32_t* const* maps,",
            f"    const double* const* arrays, const double* c, {scalar}* restrict out,",
            "    const int32_t* row_starts, const uint16_t* offsets, const int32_t* cells) {",
            *(f"const int32_t* map{m} = maps[{m}];" for m in widths),
            *(f"const double* array{a} = arrays[{a}];" for a in range(len(accesses) - 1)),
            "for (; groups--; group += 6) {",
            "const int32_t* entity = group + 2;",
            "const int64_t end = group[1];",
            *uniform,
            f"for (int64_t first = group[0]; first < end; first += {batches} * LANES) {{",
            f"vd tensors[{batches}][{len(self._entries) or 1}];",
            *each_batch,
            "#define ROW(lane, map, width) map + (e + (lane < lanes ? lane : 0)) * width",
            *(f"const int32_t* rows{m}[] = EACH(ROW, map{m}, {w});" for m, w in widths.items()),
            *per_cell,
            *(f"A[{k}] = t{n};" for k, n in enumerate(self._entries.values())),
            "}",
            *each_batch,
            *self._scatter(),
            "}}}}",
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

    def _missing_for(self, node: int) -> list[int]:
        missing, pending = set(), [node]
        while pending:
            if (n := pending.pop()) not in missing and n not in self._written:
                missing.add(n)
                pending += self._nodes[n].args
        return sorted(missing)

    def _define(self, nodes: list[int], repeats: int = 1) -> list[str]:
        new = [n for n in nodes if n not in self._written]
        self._written.update(new)
        self.work += repeats * sum(self._nodes[n].work for n in new)
        return [f"const vd t{n} = {self._expression(self._nodes[n])};" for n in new]

    def _expression(self, node: Node) -> str:
        args = [f"t{arg}" for arg in node.args]
        if node.op in ("number", "table"):
            return f"SPLAT({node.data})"
        if node.op == "c":
            return f"SPLAT(c[{node.data}])"
        if node.op in ("w", "coordinate_dofs"):
            return self._gather(node)
        if node.op == "neg":
            return f"-{args[0]}"
        if node.op == "call":
            return f"v_{node.data}({', '.join(args)})"
        if node.op in ("&&", "||"):
            return f"TRUTH(({args[0]} != 0.0) {node.op[0]} ({args[1]} != 0.0))"
        if node.op == "mul":
            return f"rounded({args[0]} * {args[1]})"
        op = {"add": "+", "div": "/"}.get(node.op, node.op)
        infix = f" {op} ".join(args)
        return infix if op in "+*/" else f"TRUTH({infix})"

    def _gather(self, node: Node) -> str:
        assert isinstance(node.data, int)
        index, signature = node.data, self._signature
        arrays = (
            [(0, signature.geometry)] if node.op != "w" else enumerate(signature.coefficients, 1)
        )
        for array, access in arrays:
            if index < access.width * access.block:
                column, part = divmod(index, access.block)
                return f"GATHER(array{array}, rows{access.map}, {column}, {access.block}, {part})"
            index -= access.width * access.block
        raise Unsupported("the kernel reads beyond its coefficients")

    def _scatter(self) -> list[str]:
        rows, width, block = self._signature.test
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
            lines.append(f"out[{place}] += A[{k}][l];")
        return [*lines, "}"]
