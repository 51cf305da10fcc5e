"""The plug-in's own options, from keywords and from PETSc's database."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import ufl

from dolfinx_aa.checks import require_integer

OPERATORS = ("auto", "mass", "lumped", "jacobian")
_TRUTH = {"1": True, "true": True, "yes": True, "on": True, "": True}
_TRUTH |= {"0": False, "false": False, "no": False, "off": False}
_SWITCHES = "fused", "reproducible", "own_factor", "rescue"


def _is_reproducible() -> bool:
    text = os.environ.get("DOLFINX_AA_REPRODUCIBLE") or "0"
    if text.lower() not in _TRUTH:
        raise ValueError(f"DOLFINX_AA_REPRODUCIBLE must be 0 or 1, not {text!r}.")
    return _TRUTH[text.lower()]


@dataclass(frozen=True, eq=False)
class Options:
    """See docs/options.md. None means that the value adapts."""

    implicit: Any = "auto"
    depth: int | None = None
    predictor: int | None = None
    max_sub_it: int = 1000
    norm: Any = None
    alternation: int = 1
    fused: bool = True
    reproducible: bool = field(default_factory=_is_reproducible)
    own_factor: bool = True
    rescue: bool = False

    def __post_init__(self) -> None:
        for name in ("depth", "predictor"):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), 0)
        require_integer("max_sub_it", self.max_sub_it, 1)
        require_integer("alternation", self.alternation, 1)
        for name in _SWITCHES:
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if isinstance(self.implicit, str):
            if self.implicit not in OPERATORS:
                raise ValueError(
                    f"implicit must be one of {', '.join(map(repr, OPERATORS))} or a bilinear "
                    f"form, not {self.implicit!r}."
                )
        else:
            _require_bilinear("implicit", self.implicit)
        if self.norm is not None:
            _require_bilinear("norm", self.norm)

    @property
    def operator(self) -> str:
        """One of `OPERATORS`, or "form"."""
        return self.implicit if isinstance(self.implicit, str) else "form"

    @property
    def is_published_iteration(self) -> bool:
        """Whether nothing is left to adapt."""
        explicit = self.operator not in ("auto", "jacobian")
        return explicit and self.depth is not None and self.predictor == 0

    def updated(self, keywords: Mapping[str, Any]) -> "Options":
        """These options with some changed; an unknown name is refused."""
        for name in keywords:
            if name not in NAMES:
                raise TypeError(_unknown(name))
        return replace(self, **keywords) if keywords else self

    def updated_from_petsc(self, database: Mapping[str, str | None], prefix: str) -> "Options":
        """These options, overridden by the entries under ``prefix``."""
        keywords: dict[str, Any] = {}
        for key, text in database.items():
            if not key.startswith(prefix):
                continue
            name, value = key[len(prefix) :], str(text or "").lower()
            if name == "norm":
                raise ValueError(f"{key} cannot be a PETSc option; pass the form as norm=.")
            if name in _SWITCHES:
                keywords[name] = _TRUTH.get(value, value)
            elif name in NAMES:
                keywords[name] = int(value) if value.lstrip("-").isdigit() else value
            elif prefix and difflib.get_close_matches(name, NAMES, 1, cutoff=0.8):
                raise ValueError(_unknown(name))
        return self.updated(keywords)


NAMES = tuple(each.name for each in fields(Options))
MEANINGS = {
    "implicit": 'The operator P: "auto", "mass", "lumped", "jacobian" or a bilinear form.',
    "depth": "Anderson's depth; 0 is plain Picard, and None adapts.",
    "predictor": "The order of the extrapolated first guess; 0 starts from u, and None adapts.",
    "max_sub_it": "The limit on sub-iterations in one solve.",
    "norm": "A bilinear form that measures increments, or None for the Euclidean norm.",
    "alternation": "Accelerate every this many iterations.",
    "fused": "Whether the plug-in may compile code of its own.",
    "reproducible": "Compile up front, and do not time callbacks.",
    "own_factor": "Whether the plug-in's sparse and banded factors may be used.",
    "rescue": "Whether to go on with globally convergent methods where Newton fails.",
}


def _unknown(name: str) -> str:
    close = difflib.get_close_matches(name, NAMES, 1)
    remedy = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(NAMES)}."
    return f"Unknown option {name!r}: {remedy}"


def _require_bilinear(name: str, form: Any) -> None:
    if isinstance(form, (list, tuple)) and form:
        for block in form:
            if block is not None:
                _require_bilinear(name, block)
        return
    rank: int | None
    if isinstance(form, ufl.Form):
        rank = len({argument.number() for argument in form.arguments()})
    else:
        rank = getattr(form, "rank", None) if hasattr(form, "function_spaces") else None
    if rank != 2:
        found = f"a {type(form).__name__}" if rank is None else f"a form of rank {rank}"
        raise TypeError(
            f"{name} must be a bilinear form (a trial and a test function), not {found}."
        )
