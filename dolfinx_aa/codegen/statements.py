"""Writes the nodes of a traced kernel as C statements, one entity to a SIMD lane."""

from typing import Literal, NamedTuple

import numpy as np

from dolfinx_aa.codegen.graph import Node
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.jit import Unsupported

Target = Literal["vector", "diagonal", "matrix", "jacobian"]
"""A "matrix" is that of sparse.c, in single precision. A "jacobian" is PETSc's."""


class Access(NamedTuple):
    """How an entity finds its values in an array: ``array[map[entity, j] * block + k]``.

    A map of -1 is never read. ``signs`` is a second map, of ±1, for edge and face elements.
    """

    map: int
    width: int
    block: int
    signs: int | None = None


class Signature(NamedTuple):
    """All that the generated code depends on, besides the kernel.

    A kernel that integrals share has ``constants``: the map of `Shared.places`, and their count.
    `Shared.literals` are then the last of the arrays.
    """

    target: Target
    test: Access
    geometry: Access
    coefficients: tuple[Access, ...]
    trial: Access | None = None
    is_parallel: bool = False
    constants: Access | None = None


def c_table(name: str, table: np.ndarray) -> str:
    """The definition of a constant array."""
    shape = "".join(f"[{n}]" for n in table.shape)
    return (
        f"static const double {name}{shape} = {{{', '.join(map(repr, table.ravel().tolist()))}}};"
    )


def times_sign(access: Access, node: object) -> str:
    """What follows a value that lane l scatters to one of its entity's nodes."""
    return f" * map{access.signs}[(e + l) * {access.width} + {node}]" if access.signs else ""


class Statements:
    """Defines node n as the C variable tn, once, and counts the ``work`` of doing so."""

    def __init__(self, trace: Trace, signature: Signature) -> None:
        self._trace, self._signature, self._nodes = trace, signature, trace.graph.nodes
        self._written: set[int] = set()
        self.work = 0
        accesses = signature.test, signature.trial, signature.geometry, *signature.coefficients
        self._widths = {
            m: a.width
            for a in accesses
            if a and a.map >= 0
            for m in (a.map, a.signs)
            if m is not None
        }

    def _each_group(self) -> list[str]:
        """Opens the loop over groups of entities that read the same tables."""
        arrays = range(1 + len(self._signature.coefficients))
        return [
            "#define TRUNCATE(lane, x) (double)(int32_t)x[lane]",
            *(f"const int32_t* map{m} = maps[{m}];" for m in self._widths),
            *(f"const double* array{a} = arrays[{a}];" for a in arrays),
            *self._own_constants(),
            "for (; groups--; group += 6) {",
            "const int32_t* entity = group + 2;",
            "const int64_t end = group[1];",
        ]

    def _own_constants(self) -> list[str]:
        if (access := self._signature.constants) is None:
            return []
        place, literal = (
            f"maps[{access.map}][k]",
            f"arrays[{len(self._signature.coefficients) + 1}][k]",
        )
        return [
            f"double own[{access.width}];",
            f"for (int k = 0; k < {access.width}; ++k)",
            f"own[k] = {place} < 0 ? {literal} : c[{place}];",
            "c = own;",
        ]

    def _rows(self) -> list[str]:
        """Each lane's row of each map. Spare lanes repeat the first."""
        return [
            "#define ROW(lane, map, width) map + (e + (lane < lanes ? lane : 0)) * width",
            *(
                f"const int32_t* rows{m}[] = EACH(ROW, map{m}, {w});"
                for m, w in self._widths.items()
            ),
        ]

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
        if node.op == "truncate":
            return f"(vd)EACH(TRUNCATE, {args[0]})"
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
                value = f"GATHER(array{array}, rows{access.map}, {column}, {access.block}, {part})"
                return f"{value} * SIGNS(rows{access.signs}, {column})" if access.signs else value
            index -= access.width * access.block
        raise Unsupported("the kernel reads beyond its coefficients")
