"""Imitates changes that DOLFINx has made after 0.11. No such build could be run."""

import sys

from mpi4py import MPI  # noqa: F401

import dolfinx.fem.petsc
from dolfinx import fem


def drop_newton_solver():
    """For good, and before the plug-in is imported."""
    sys.modules["dolfinx.nls"] = sys.modules["dolfinx.nls.petsc"] = None
    vars(dolfinx).pop("nls", None)
    del dolfinx.fem.petsc.NewtonSolverNonlinearProblem


def change_forms(monkeypatch, space):
    """`Form` takes more arguments and gives Python spaces. DOLFINx's own code sees no change."""
    stock = fem.Form.__init__

    def is_for_the_plugin():
        return sys._getframe(2).f_globals["__name__"].startswith("dolfinx_aa.")

    def init(self, *arguments, **keywords):
        if is_for_the_plugin():
            raise TypeError("Form() is missing the argument 'msh'")
        stock(self, *arguments, **keywords)

    def spaces(form):
        native = form._cpp_object.function_spaces
        return [space] * len(native) if is_for_the_plugin() else native

    monkeypatch.setattr(fem.Form, "__init__", init)
    monkeypatch.setattr(fem.Form, "function_spaces", property(spaces))


class Topology:
    """A C++ topology that computes permutations for one dimension at a time."""

    def __init__(self, native):
        self._native, self.dim, self._created = native, native.dim, set()

    def create_entity_permutations(self, dim, num_threads):
        self._native.create_entity_permutations()
        self._created.add(dim)

    def get_entity_permutations(self, dim):
        assert dim in self._created and dim == self.dim - 1
        return self._native.get_facet_permutations()[: None if dim else 0]
