"""Sets a KSP up like the script's, without sharing a factor or a hierarchy with it."""

import copy
import re
import tempfile
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from dolfinx_aa.tools.settings import ENUM, INT, POINTER, REAL, carry, carry_null_spaces, read

_FACTORS = "lu", "cholesky", "ilu", "icc"
_UNREADABLE = "shell", "composite", "bddc", "hpddm", "patch", "deflation", "ams", "ads"
_SUB_SOLVERS = {"asm": "getASMSubKSP", "bjacobi": "getBJacobiSubKSP"}
_MUMPS = {"Icntl": (7, 14, 24, 25, 35), "Cntl": (1, 3, 7)}


def kinds(ksp: Any) -> tuple[Any, ...]:
    """What must be the same for a copy to stay good."""
    pc = ksp.getPC()
    package = pc.getFactorSolverType() if pc.getType() in _FACTORS else None
    return ksp.getOptionsPrefix(), ksp.getType(), pc.getType(), package


class LinearSolverCopy:
    """Makes ``target`` like ``source``, and its inner solvers like the source's.

    Attributes:
        options: What can be handed over only through the database, while the target solves.
        unread: The kinds of preconditioner whose settings PETSc does not give out.
    """

    def __init__(self, source: Any, target: Any) -> None:
        self.options: dict[str, Any] = {}
        self.unread: list[str] = []
        self._copy(source, target)

    def _copy(self, source: Any, target: Any) -> None:
        if kind := source.getType():
            target.setType(kind)
            if kind == "python":
                target.setPythonContext(_Guest(source.getPythonContext()))
            carry(source, target, "KSP{}PCSide", ENUM)
            carry(source, target, "KSP{}NormType", ENUM)
            if kind.endswith("gmres"):
                carry(source, target, "KSPGMRES{}Restart", INT)
        target.setTolerances(*source.getTolerances())
        for flag in ("InitialGuessNonzero", "ErrorIfNotConverged", "ReusePreconditioner"):
            carry(source, target, "KSP{}" + flag, ENUM)
        if test := source.getConvergenceTest():
            target.setConvergenceTest(*test)
        if source.getPC().getType():
            self._copy_preconditioner(source.getPC(), target.getPC())

    def _copy_preconditioner(self, source: Any, target: Any) -> None:
        kind = source.getType()
        target.setType(kind)
        carry(source, target, "PC{}UseAmat", ENUM)
        if kind in _FACTORS:
            self._copy_factor(source, target)
        elif kind == "hypre" and source.getHYPREType():
            kind = source.getHYPREType()
            target.setHYPREType(kind)
        elif kind == "python":
            target.setPythonContext(_Guest(source.getPythonContext()))
        elif kind == "fieldsplit":
            self._copy_splits(source, target)
        elif kind == "mg":
            self._copy_levels(source, target)
        elif kind == "ksp":
            self._copy(source.getKSP(), target.getKSP())
        elif kind in _SUB_SOLVERS:
            self._copy_inner(source, target, _SUB_SOLVERS[kind])
        if kind in _UNREADABLE:
            self.unread.append(kind)

    def _copy_factor(self, source: Any, target: Any) -> None:
        package = source.getFactorSolverType()
        if package and not read(target, "PCFactor{}Matrix", POINTER):
            target.setFactorSolverType(package)
        for setting, kind in (("ShiftType", ENUM), ("ShiftAmount", REAL), ("ZeroPivot", REAL)):
            carry(source, target, "PCFactor{}" + setting, kind)
        if source.getType() in ("ilu", "icc"):
            carry(source, target, "PCFactor{}Levels", INT)
        if package == "mumps" and read(source, "PCFactor{}Matrix", POINTER):
            factor, prefix = source.getFactorMatrix(), target.getOptionsPrefix() or ""
            for name, indices in _MUMPS.items():
                for index in indices:
                    with suppress(PETSc.Error):
                        if value := getattr(factor, f"getMumps{name}")(index):
                            self.options[f"{prefix}mat_mumps_{name.lower()}_{index}"] = value

    def _copy_splits(self, source: Any, target: Any) -> None:
        if not _splits(target):
            for index, split in enumerate(_splits(source)):
                name = re.findall(r"fieldsplit_(.*)_$", split.getOptionsPrefix())[0]
                name = name.rsplit("_fieldsplit_", 1)[-1]
                if not (indices := source.getFieldSplitSubIS(name)):
                    self.unread.append(f"fieldsplit (split {index} is given by fields)")
                    return
                target.setFieldSplitIS((name, indices))
        carry(source, target, "PCFieldSplit{}Type", ENUM)
        if _is_schur(source):
            carry(source, target, "PCFieldSplit{}SchurPre", ENUM, POINTER)
            if shape := re.search(r"factorization (\w+)", description(source)):
                target.setFieldSplitSchurFactType(
                    getattr(PETSc.PC.FieldSplitSchurFactType, shape[1])
                )
        self._copy_inner(source, target, "getFieldSplitSubKSP")

    def _copy_inner(self, source: Any, target: Any, getter: str) -> None:
        """Some inner solvers exist only after set-up, so a script can reach them only then."""
        if not (inner := _inner(source, getter)):
            return
        if not _inner(target, getter):
            target.setOperators(*source.getOperators())
            target.setUp()
        for pair in zip(inner, _inner(target, getter), strict=False):
            self._copy(*pair)
            if all(map(_has_operators, pair)):
                carry_null_spaces(*(ksp.getOperators()[0] for ksp in pair))

    def _copy_levels(self, source: Any, target: Any) -> None:
        if not (levels := source.getMGLevels()):
            return
        target.setMGLevels(levels)
        carry(source, target, "PCMG{}Type", ENUM)
        carry(source, target, "PCMG{}Galerkin", ENUM)
        is_given = read(source, "PCMG{}Galerkin", ENUM)[0].value > 2  # type: ignore[index]
        for level in range(levels):
            if level:
                target.setMGInterpolation(level, source.getMGInterpolation(level))
            smoother = source.getMGSmoother(level)
            self._copy(smoother, target.getMGSmoother(level))
            if is_given and level < levels - 1 and _has_operators(smoother):
                target.getMGSmoother(level).setOperators(*smoother.getOperators())


class _Guest:
    """A shallow copy of a Python context, which frees nothing that the original still holds."""

    def __init__(self, context: Any) -> None:
        self._context = copy.copy(context)

    def __getattr__(self, name: str) -> Any:
        return None if name in ("destroy", "reset") else getattr(self._context, name)


def _has_operators(ksp: Any) -> bool:
    return all(flag.value for flag in read(ksp, "KSP{}OperatorsSet", ENUM, ENUM) or ())


def _inner(pc: Any, getter: str) -> list[Any]:
    try:
        return list(getattr(pc, getter)())
    except (PETSc.Error, AttributeError):
        return []


def _is_schur(pc: Any) -> bool:
    kind = read(pc, "PCFieldSplit{}Type", ENUM)
    return kind is not None and kind[0].value == PETSc.PC.CompositeType.SCHUR


def _splits(pc: Any) -> list[Any]:
    """One KSP for each split. Before set-up, only a split that is not Schur's lists them."""
    if (found := _inner(pc, "getFieldSplitSubKSP")) or not _is_schur(pc):
        return found
    pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    found = _inner(pc, "getFieldSplitSubKSP")
    pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
    return found


def description(item: Any) -> str:
    """What a PETSc object's ``view`` prints, on all ranks. Some settings show nowhere else."""
    with tempfile.NamedTemporaryFile("r") as file:
        viewer = PETSc.Viewer().createASCII(file.name, "w", comm=item.comm)
        item.view(viewer)
        viewer.destroy()
        return item.comm.tompi4py().bcast(file.read())
