"""Cuts a long kernel into functions, since a compiler's time grows with the square of their length.

Values that pass from one piece to another lie in the array T. Those within one stay in registers.
"""

import heapq
import itertools
import re
from collections import defaultdict

_LONGEST_WHOLE = 2500  # lines
_PIECE = 300
_SHORTEST_PIECE = 20

_VALUE = re.compile(r"\b(?:t|sum)\d+\b")
_DEFINITION = re.compile(r"(?:const )?vd ((?:t|sum)\d+) = ")
_USE = re.compile(r"(?:[AF]\[[^]]*\]|(?:t|sum)\d+) \+?= t\d+;$")
_CONTEXT = re.compile(r"\b(?:(array|rows|q)\d+\b|(A|F|c|entity)(?=\[))")
_TYPES = {
    "array": "const double*",
    "rows": "const int32_t* const*",
    "q": "int64_t",
    "A": "vd* restrict",
    "F": "vd* restrict",
    "c": "const double*",
    "entity": "const int32_t*",
}


def in_pieces(body: list[str]) -> tuple[list[str], list[str]]:
    """Move the runs of `Statements` out of the body of a C function, if it is long.

    Returns:
        The new functions, and the body that calls them.
    """
    if len(body) <= _LONGEST_WHOLE:
        return [], body
    parts = _cut(body)
    slots = _slots(parts)
    functions = [line for line in body if line.startswith("#define")]
    calls = [f"vd T[{max(slots.values(), default=0) + 1}];"]
    for _, is_movable, lines in parts:
        lines = [_through_memory(line, slots) for line in lines]
        if not is_movable:
            calls += lines
            continue
        used = {m[0]: _TYPES[m[1] or m[2]] for m in _CONTEXT.finditer(" ".join(lines))}
        used["T"] = "vd* restrict"
        name, parameters = f"piece{len(calls)}", ", ".join(f"{t} {n}" for n, t in used.items())
        functions += [f"static __attribute__((noinline, noclone)) void {name}({parameters}) {{"]
        functions += [*lines, "}"]
        calls.append(f"{name}({', '.join(used)});")
    return functions, calls


def _cut(body: list[str]) -> list[tuple[int, bool, list[str]]]:
    """Each part: the number of the run that it is from, whether it moves, and its lines."""
    parts = []
    runs = itertools.groupby(body, lambda line: bool(_DEFINITION.match(line) or _USE.match(line)))
    for number, (is_plain, group) in enumerate(runs):
        run = list(group)
        if is_plain and len(run) >= _SHORTEST_PIECE:
            parts += [(number, True, run[k : k + _PIECE]) for k in range(0, len(run), _PIECE)]
        else:
            parts.append((number, False, run))
    return parts


def _slots(parts: list[tuple[int, bool, list[str]]]) -> dict[str, int]:
    """Where in T each value lies that several parts name."""
    named_in: dict[str, list[int]] = defaultdict(list)
    for k, (*_, lines) in enumerate(parts):
        for name in dict.fromkeys(_VALUE.findall(" ".join(lines))):
            named_in[name].append(k)
    slots, fresh = {}, itertools.count()
    taken: list[tuple[int, int]] = []  # a heap of (the last part that needs a slot, that slot)
    for name, (first, *others) in named_in.items():
        if not others:
            continue
        is_free = taken and taken[0][0] < first
        slots[name] = heapq.heappop(taken)[1] if is_free else next(fresh)
        # A value that leaves its run may be read again in the next pass of a loop.
        if parts[first][0] == parts[others[-1]][0]:
            heapq.heappush(taken, (others[-1], slots[name]))
    return slots


def _through_memory(line: str, slots: dict[str, int]) -> str:
    if (defined := _DEFINITION.match(line)) and defined[1] in slots:
        line = line[defined.start(1) :]
    return _VALUE.sub(lambda name: f"T[{slots[name[0]]}]" if name[0] in slots else name[0], line)
