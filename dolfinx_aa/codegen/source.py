"""Finds the integrals of a compiled form, and the C text that FFCx wrote for each."""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.faults import refusing_on_error
from dolfinx_aa.codegen.sharing import Shared, shared_kernels
from dolfinx_aa.jit import Unsupported

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


class Integral(NamedTuple):
    """One integral of a form on this rank.

    Attributes:
        kind: "cell", "exterior_facet" and so on.
        tag: Its subdomain, or -1 for everywhere.
        entities: A row for each: (cell), (cell, facet) or (cell, facet, cell, facet).
        active: Indices of the coefficients that it reads.
        pointer: Address of the stock kernel.
        body: The kernel's C text.
        shared: The same as a kernel that others of the form's integrals use too, if any do.
    """

    kind: str
    tag: int
    entities: np.ndarray
    active: np.ndarray
    pointer: int
    body: str
    shared: Shared | None = None

    def sample(self, count: int) -> "Integral":
        """The same on at most ``count`` of its entities, evenly spread."""
        return self._replace(entities=self.entities[:: 1 + len(self.entities) // (count + 1)])

    def __str__(self) -> str:
        where = "" if self.tag < 0 else f" {self.tag}"
        return f"{self.kind.replace('_', ' ')} integral{where}"


@refusing_on_error()
def integrals_of(form: Any) -> list[Integral]:
    """The form's integrals, in FFCx's order.

    Raises:
        Unsupported: The form as a whole must go to the stock assembler.
    """
    native, ufcx, module = form._cpp_object, form.ufcx_form, getattr(form, "module", None)
    if ufcx is None and not native.integral_types:  # a zero block
        return []
    if module is None or ufcx is None or isinstance(ufcx, list):
        raise Unsupported("the form was not compiled by FFCx from one UFL form")
    if np.dtype(form.dtype) != np.float64:
        raise Unsupported(f"its scalars are {np.dtype(form.dtype).name}, not float64")
    if native.mesh.topology.cell_type.name not in _CELLS:
        raise Unsupported(f"its cells are of type {native.mesh.topology.cell_type.name}")

    library = Path(module.__file__)
    try:
        bodies = _kernel_bodies(library.with_name(library.name.split(".")[0] + ".c"))
    except OSError as error:
        raise Unsupported(f"FFCx's C source is gone ({error.filename})") from error
    offsets = [ufcx.form_integral_offsets[k] for k in range(len(compat.INTEGRAL_KINDS) + 1)]
    if offsets[-1] != len(bodies):
        raise Unsupported("FFCx's C source is not laid out as expected")

    integrals, shared = [], shared_kernels(tuple(bodies))
    for k, kind in enumerate(compat.INTEGRAL_KINDS):
        positions = range(offsets[k], offsets[k + 1])
        tags = [ufcx.form_integral_ids[position] for position in positions]
        if tags and not kind.endswith(("cell", "facet")):  # so they cannot be split off either
            raise Unsupported(f"DOLFINx does not give out the entities of its {kind} integral")
        domains = compat.integration_domains(native, kind, tags)
        if domains is None:
            raise Unsupported("a subdomain has no mesh tags")
        for position, tag, entities in zip(positions, tags, domains, strict=True):
            kernel = ufcx.form_integrals[position]
            flags = [kernel.enabled_coefficients[i] for i in range(ufcx.num_coefficients)]
            pointer = int(module.ffi.cast("uintptr_t", kernel.tabulate_tensor_float64))
            width = {"cell": 1, "interior_facet": 4}.get(kind, 2)
            rows = np.asarray(entities).reshape(-1, width)
            texts = bodies[position], shared[position]
            integrals.append(Integral(kind, tag, rows, np.flatnonzero(flags), pointer, *texts))
    return integrals


@lru_cache(maxsize=16)
def _kernel_bodies(path: Path) -> list[str]:
    text = path.read_text()
    listing = re.search(r"ufcx_integral\* form_integrals_\w+\[\d+\] = \{([^}]*)\}", text)
    bodies = []
    for name in re.findall(r"&(\w+)", listing[1]) if listing else ():
        start = text.find(f"void tabulate_tensor_{name}(")
        if start < 0:
            return []
        end = text.rindex("\n}", start, text.index(f"ufcx_integral {name} =", start))
        bodies.append(text[text.index("{", start) : end + 2])
    return bodies
