"""Every difference between versions of DOLFINx, and of their PETSc, that the plug-in meets."""

import copy
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

OLDEST, NEWEST = (0, 9), (0, 11)


def require_supported(version: str | None) -> tuple[int, int]:
    """The major and minor version, or an ImportError if it is too old. A newer one warns."""
    wanted = (
        f"dolfinx_aa needs DOLFINx {OLDEST[0]}.{OLDEST[1]} to {NEWEST[0]}.{NEWEST[1]} with PETSc"
    )
    if version is None:
        raise ImportError(f"{wanted}, and none was found: activate an environment that has it.")
    major, minor = map(int, re.findall(r"\d+", version)[:2])
    if (major, minor) < OLDEST:
        raise ImportError(f"{wanted}, but this is {version}: switch to one of those versions.")
    if (major, minor) > NEWEST:
        warnings.warn(
            f"dolfinx_aa is tested up to DOLFINx {NEWEST[0]}.{NEWEST[1]}, and this is {version}. "
            "Its kernels are checked against DOLFINx's own at first use.",
            stacklevel=2,
        )
    return major, minor


try:
    from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

    import dolfinx
    import dolfinx.fem.petsc
    from dolfinx import fem

    from dolfinx_aa import libpetsc
except ModuleNotFoundError:
    require_supported(None)

VERSION = require_supported(dolfinx.__version__)
HAS_SNES_PROBLEM = VERSION >= (0, 10)

NewtonProblem: Any = getattr(
    fem.petsc, "NewtonSolverNonlinearProblem" if HAS_SNES_PROBLEM else "NonlinearProblem", None
)
"""The stock problem class of `NewtonSolver`, or None once DOLFINx has dropped it."""

_NO_ENTITY_MAPS: Any = [] if VERSION >= (0, 10) else {}

INTEGRAL_KINDS = [
    kind
    for kind in ("cell", "exterior_facet", "interior_facet", "vertex", "ridge")
    if hasattr(fem.IntegralType, kind) and (HAS_SNES_PROBLEM or kind != "vertex")
]
"""In the order of a UFCx form's ``form_integral_offsets``."""


def integration_domains(native: Any, kind: str, tags: list[int]) -> list[np.ndarray] | None:
    """The entities of each integral of one kind, or None if they do not match ``tags``."""
    integral_type = getattr(fem.IntegralType, kind)
    if not tags:
        return []
    if VERSION < (0, 10):  # by tag; from 0.10 on, by position
        known = set(native.integral_ids(integral_type))
        return [native.domains(integral_type, t) for t in tags] if known == set(tags) else None
    if native.num_integrals(integral_type, 0) != len(tags):
        return None
    return [native.domains(integral_type, position) for position in range(len(tags))]


def couples_meshes(form: Any) -> bool:
    """Whether some space of a form lies on another mesh than its integrals."""
    native = form._cpp_object
    spaces = [*native.function_spaces, *(w.function_space for w in native.coefficients)]
    return any(space.mesh is not native.mesh for space in spaces)


def can_split(form: Any) -> bool:
    """Whether `form_of` works on this form.

    DOLFINx takes coefficient indices as 8-bit integers, and does not give out entity maps.
    """
    return len(form._cpp_object.coefficients) <= 128 and not couples_meshes(form)


def form_of(form: Any, integrals: Sequence[Any]) -> Any:
    """A stock form that holds only these integrals of ``form``, on their entities.

    It has no constants, since 0.9 does not give them out: pass the packed ones to the assembler.
    """
    native = form._cpp_object
    by_kind: dict[Any, list[tuple]] = {}
    for integral in integrals:
        listed = by_kind.setdefault(getattr(fem.IntegralType, integral.kind), [])
        entities = np.ascontiguousarray(integral.entities, np.int32).ravel()
        listed.append((len(listed), integral.pointer, entities, integral.active.astype(np.int8)))
    part = copy.copy(form)  # the constructor's arguments differ between versions
    part._ufcx_form = None
    part._cpp_object = type(native)(
        native.function_spaces,
        by_kind,
        native.coefficients,
        [],
        native.needs_facet_permutations,
        _NO_ENTITY_MAPS,
        native.mesh,
    )
    return part


def spaces(form: Any) -> list[Any]:
    """A form's C++ spaces. After 0.11 its own ``function_spaces`` are Python objects."""
    return list(form._cpp_object.function_spaces)


def native_function(native_space: Any) -> Any:
    """A new C++ function in a C++ space."""
    return dolfinx.cpp.fem.Function_float64(native_space)


def packed(native: Any, function: Any, cells: int) -> np.ndarray:
    """A C++ function's values on the first cells, as DOLFINx hands them to a kernel."""
    integral = 0, 0, np.arange(cells, dtype=np.int32), np.zeros(1, np.int8)  # it is never run
    integrals, domain = {fem.IntegralType.cell: [integral]}, function.function_space.mesh
    form = type(native)([], integrals, [function], [], False, _NO_ENTITY_MAPS, domain)
    (values,) = dolfinx.cpp.fem.pack_coefficients(form).values()
    return np.asarray(values)


def packed_by(native: Any, integrals: Sequence[Any]) -> list[np.ndarray]:
    """The coefficients as DOLFINx hands them to the kernel, for each of a form's integrals."""
    values, found = dolfinx.cpp.fem.pack_coefficients(native), []
    for k, integral in enumerate(integrals):
        position = sum(earlier.kind == integral.kind for earlier in integrals[:k])
        key = position if VERSION >= (0, 10) else integral.tag
        found.append(np.asarray(values[getattr(fem.IntegralType, integral.kind), key]))
    return found


def pack_only_integral(form: Any) -> np.ndarray:
    """The same for a form with one integral."""
    (values,) = dolfinx.cpp.fem.pack_coefficients(form._cpp_object).values()
    return np.asarray(values)


def pack_constants(form: Any) -> np.ndarray:
    """The present values of a form's constants, end to end."""
    return np.asarray(dolfinx.cpp.fem.pack_constants(form._cpp_object))


def constant_sources(form: Any, packed: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Each part of the packed constants, with the array that it comes from. None before 0.10."""
    if (constants := getattr(form._cpp_object, "constants", None)) is None:
        return None
    sources = [constant.value.reshape(-1) for constant in constants]
    parts = np.split(packed, np.cumsum([source.size for source in sources], dtype=int))
    return list(zip(parts, sources, strict=False))


def add_to_matrix(matrix: Any, form: Any, constants: np.ndarray) -> None:
    """Add a form to a PETSc matrix with the stock assembler, without boundary conditions."""
    native, cpp = form._cpp_object, dolfinx.cpp.fem
    if VERSION > NEWEST:
        fem.petsc.assemble_matrix(matrix, form, constants=constants)
    else:
        coefficients = cpp.pack_coefficients(native)
        cpp.petsc.assemble_matrix(matrix, native, constants, coefficients, [], False)


def add_to_vector(out: np.ndarray, form: Any, constants: np.ndarray) -> None:
    """`fem.assemble_vector`, without the Python that is much of a small assembly."""
    native, cpp = form._cpp_object, dolfinx.cpp.fem
    if VERSION > NEWEST:
        fem.assemble_vector(out, form, constants)
    else:
        cpp.assemble_vector(out, native, constants, cpp.pack_coefficients(native))


def fill_jacobian(matrix: Any, form: Any, bcs: list[Any]) -> bool:
    """The same for the stock Jacobian callback on one form; False if that must be called."""
    native, cpp = form._cpp_object, dolfinx.cpp.fem
    test, trial = native.function_spaces
    if VERSION > NEWEST or test is not trial or matrix.getType() == "nest":
        return False
    conditions = [bc._cpp_object for bc in bcs]
    matrix.zeroEntries()
    packed = cpp.pack_constants(native), cpp.pack_coefficients(native)
    cpp.petsc.assemble_matrix(matrix, native, *packed, conditions, False)
    if conditions or matrix.comm.size > 1:
        matrix.assemble(matrix.AssemblyType.FLUSH)
        cpp.petsc.insert_diagonal(matrix, test, conditions, 1.0)
    matrix.assemble()
    return True


def add_blocks(matrix: Any, blocks: list[list[Any]]) -> None:
    """The same for rows of compiled forms or None."""
    if len(blocks) == len(blocks[0]) == 1:
        add_to_matrix(matrix, blocks[0][0], pack_constants(blocks[0][0]))
    else:
        getattr(fem.petsc, "assemble_matrix_block", fem.petsc.assemble_matrix)(matrix, blocks)


def geometry_dofmap(native_mesh: Any) -> np.ndarray:
    """The geometry nodes of each cell."""
    geometry = native_mesh.geometry
    return geometry.dofmaps[0] if VERSION >= (0, 11) else geometry.dofmap


def facet_nodes(native_mesh: Any) -> np.ndarray:
    """Which of a cell's geometry nodes lie on each of its facets."""
    geometry, topology = native_mesh.geometry, native_mesh.topology
    element = geometry.cmaps[0] if VERSION >= (0, 11) else geometry.cmap
    layout, dim = element.create_dof_layout(), topology.dim - 1
    facets = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dim)
    return np.array([layout.entity_closure_dofs(dim, facet) for facet in range(facets)])


def facet_permutations(native_mesh: Any) -> np.ndarray:
    """The permutation of each facet of each cell."""
    topology, cells = native_mesh.topology, len(geometry_dofmap(native_mesh))
    if hasattr(topology, "get_entity_permutations"):  # after 0.11, one dimension at a time
        if topology.dim == 1:  # a point has no orientation, and none is stored
            return np.zeros((cells, 2), np.uint8)
        topology.create_entity_permutations(topology.dim - 1, 1)  # on one thread
        permutations = topology.get_entity_permutations(topology.dim - 1)
    else:
        topology.create_entity_permutations()
        permutations = topology.get_facet_permutations()
    return permutations.reshape(cells, -1 if cells else 0)


def create_vector(form: Any) -> Any:
    """A ghosted PETSc vector for a linear form."""
    return fem.petsc.create_vector(form.function_spaces[0] if VERSION >= (0, 10) else form)


def has_bounds(snes: Any, kind: str | None) -> bool:
    """Whether a SNES of this type has bounds. Older PETSc cannot tell, but makes it a VI solver."""
    if not hasattr(snes, "getVariableBounds"):
        return (kind or "").startswith("vi")
    return libpetsc.succeeds("SNESVIGetVariableBounds", snes, libpetsc.Handle, libpetsc.Handle)


def stock_arguments(callback: Any, stock_name: str) -> dict[str, Any] | None:
    """What a SNES callback was bound to, if it is DOLFINx's function of this name.

    Args:
        callback: (function, args, kwargs), as petsc4py gives it.
        stock_name: "assemble_residual" or "assemble_jacobian".
    """
    stock: Callable | None = getattr(fem.petsc, stock_name, None)
    if not callback or stock is None:
        return None
    function, _, keywords = callback
    if VERSION >= (0, 11):
        keywords = {**getattr(function, "keywords", {}), **(keywords or {})}
        return (
            keywords if getattr(function, "func", function) is stock and "u" in keywords else None
        )
    if isinstance(function, functools.partial) and function.func is stock:
        second = (
            ("residual", "jacobian") if "residual" in stock_name else ("jacobian", "preconditioner")
        )
        return dict(zip(("u", *second, "bcs"), function.args, strict=False)) | function.keywords
    return None
