"""DOLFINx's lifting, on only the cells where the iterate misses the Dirichlet data.

The stock one forms an element matrix along every wall, though most walls have not moved.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.codegen.vector import agreed_integrals
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.problem.layout import Layout


class Lifting:
    """That of a Jacobian's rows of blocks. Construction is collective.

    Raises:
        Unsupported: They cannot be split.
    """

    def __init__(self, layout: Layout, blocks: list[list[Any]]) -> None:
        self._layout = layout
        self._forms = {
            (i, j): form for i, row in enumerate(blocks) for j, form in enumerate(row) if form
        }
        if not all(map(compat.can_split, self._forms.values())):
            raise Unsupported("a block cannot be split")
        self._integrals = {p: agreed_integrals(layout.ranks, f) for p, f in self._forms.items()}
        self._covered = [np.zeros(u.x.array.size, bool) for u in layout.functions]
        self._parts: dict[tuple[int, int], Any] = {}

    def __call__(self, bcs: list[list[Any]], misses: list[np.ndarray]) -> np.ndarray:
        """J·(g - x) at the unknowns' present values. Collective.

        Args:
            bcs: The conditions on each unknown.
            misses: For each, the local entries in which it differs from them.
        """
        for j, entries in enumerate(misses):
            if not self._covered[j][entries].all():
                self._covered[j][entries] = True
                self._parts |= {(i, k): self._part(i, k) for i, k in self._forms if k == j}

        def add_to(index: int, out: np.ndarray) -> None:
            for (i, j), part in self._parts.items():
                if i == index and part is not None and misses[j].size:
                    x: Any = self._layout.functions[j].x.array
                    constants: Any = [compat.pack_constants(self._forms[i, j])]
                    fem.apply_lifting(out, [part], [bcs[j]], [x], -1.0, constants)

        return self._layout.assemble(add_to)

    def _part(self, i: int, j: int) -> Any:
        """A block on the entities that touch the covered entries; None if there are none."""
        dofmap = self._layout.functions[j].function_space.dofmap
        is_touched = self._covered[j].reshape(-1, dofmap.bs).any(axis=1)[dofmap.list].any(axis=1)
        integrals = [
            each._replace(entities=each.entities[is_kept])
            for each in self._integrals[i, j]
            if (is_kept := is_touched[each.entities[:, 0::2]].any(axis=1)).any()
        ]
        return compat.form_of(self._forms[i, j], integrals) if integrals else None
