"""The types in the package's own C files, as cffi's.

cffi's reader of C is written in Python, and takes longer to start than a small solve.
"""

import re
from typing import Any

import _cffi_backend as backend

ffi = backend.FFI()

_STRUCT = re.compile(r"^typedef struct \{([^}]*)\} (\w+);", re.MULTILINE)
_ALIAS = re.compile(r"^typedef (\w+) (\w+);", re.MULTILINE)
_CALLBACK = re.compile(r"^typedef \w+ \(\*(\w+)\)", re.MULTILINE)
_EXPORTED = re.compile(r"^(?!static\b)(\w+) (\w+)\(([^(){};]*)\)\s*\{", re.MULTILINE)
_QUALIFIERS = re.compile(r"\b(?:const|restrict)\b")


class Declarations:
    """Those of one source. A struct may hold numbers and pointers."""

    def __init__(self, source: str) -> None:
        self._prototypes = {
            name: (result, rest) for result, name, rest in _EXPORTED.findall(source)
        }
        self._members = {name: members for members, name in _STRUCT.findall(source)}
        self._types = {name: backend.new_struct_type(name) for name in self._members}
        self._types |= {name: ffi.typeof(known) for known, name in _ALIAS.findall(source)}
        self._types |= dict.fromkeys(_CALLBACK.findall(source), ffi.typeof("void*"))

    def function(self, name: str) -> Any:
        """The type of one that is not static."""
        result, parameters = self._prototypes[name]
        kinds = [kind for each in parameters.split(",") for _, kind in self._declared(each)]
        return backend.new_function_type(tuple(kinds), self._named(result))

    def struct(self, name: str) -> Any:
        """The type of a pointer to one, with its fields."""
        if members := self._members.pop(name, None):
            fields = [(*field, -1) for each in members.split(";") for field in self._declared(each)]
            backend.complete_struct_or_union(self._types[name], fields)
        return backend.new_pointer_type(self._types[name])

    def _declared(self, text: str) -> list[tuple[str, Any]]:
        """The names and types in text such as ``const double *a, *b``."""
        found = []
        base, _, rest = _QUALIFIERS.sub("", text).replace("*", " *").strip().partition(" ")
        for declarator in rest.split(",") if base else ():
            kind = self._named(base)
            for _ in range(declarator.count("*")):
                kind = backend.new_pointer_type(kind)
            found.append((declarator.replace("*", "").strip(), kind))
        return found

    def _named(self, name: str) -> Any:
        return self._types.get(name) or ffi.typeof(name)
