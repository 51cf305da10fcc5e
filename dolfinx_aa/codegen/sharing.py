"""Lets integrals that differ only in their numbers, as those of many materials do, share a kernel.

Wherever their C texts differ in a literal or in which constant they read, the shared text reads a
constant of its own. Each integral fills those in when it is called.
"""

import re
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

_FEWEST = 3  # integrals; a literal is a little quicker than a constant, so two stay apart
_COMMENT = re.compile(r"//.*")
_TABLE = re.compile(r"static const [^;]*;")
_NUMBER = re.compile(r"(\bc\[\d+\]|-?(?<![\w.])\d+(?:\.\d*(?:e[-+]?\d+)?|e[-+]?\d+))")
_INTEGER = re.compile(r"\b(?:int|bool) (\w+)")
_WITH_WHOLE_NUMBER = re.compile(r"(double \w+ = -?\d+)( [*/+] ([A-Za-z]\w*)[^ ;]*;)")


class Shared(NamedTuple):
    """An integral as a shared kernel, and what that is to read as its constants.

    Attributes:
        body: The kernel's C text.
        places: For each of its constants, the position in the form's constants; -1 for a literal.
        literals: For each, its value if it is a literal.
    """

    body: str
    places: tuple[int, ...]
    literals: tuple[float, ...]


@lru_cache(maxsize=16)
def shared_kernels(bodies: tuple[str, ...]) -> list[Shared | None]:
    """For each kernel of a form, how it is shared, if it is."""
    found: list[Shared | None] = [None] * len(bodies)
    if len(bodies) < _FEWEST:
        return found
    alike: dict[tuple[str, ...], dict[int, list[str]]] = defaultdict(dict)
    for k, body in enumerate(bodies):
        text = _COMMENT.sub("", body)
        parts = _NUMBER.split(_with_decimal_points(_TABLE.sub("", text)).removeprefix("{"))
        parts[0] = "{" + "\n".join(_TABLE.findall(text)) + parts[0]
        alike[tuple(parts[0::2])][k] = parts[1::2]
    for between, members in alike.items():
        if len(members) >= _FEWEST:
            body, numbers = _merged(between, list(members.values()))
            for k, own in zip(members, numbers, strict=True):
                places = tuple(int(n[2:-1]) if n.startswith("c") else -1 for n in own)
                literals = tuple(0.0 if n.startswith("c") else float(n) for n in own)
                found[k] = Shared(body, places, literals)
    return found


def _with_decimal_points(text: str) -> str:
    """The same code, with 2.0 * x for 2 * x wherever x is a double."""
    integers = set(_INTEGER.findall(text))
    return _WITH_WHOLE_NUMBER.sub(lambda m: m[0] if m[3] in integers else f"{m[1]}.0{m[2]}", text)


def _merged(between: tuple[str, ...], members: list[list[str]]) -> tuple[str, list[list[str]]]:
    """One text for kernels with these numbers, and what each has in the place of its constants."""
    constants: dict[tuple[str, ...], int] = {}
    text = [between[0]]
    for numbers, after in zip(zip(*members, strict=True), between[1:], strict=True):
        if len(set(numbers)) == 1 and not numbers[0].startswith("c"):
            text += numbers[0], after
        else:
            text += f"c[{constants.setdefault(numbers, len(constants))}]", after
    return "".join(text), [[numbers[k] for numbers in constants] for k in range(len(members))]
