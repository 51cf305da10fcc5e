"""Takes each path of large problems, with no cell on the last of several ranks.

Each rank runs Newton by itself, since MUMPS is slow on more ranks than there are cores.
"""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph

from support import problems
from support.drivers import by_solver, leaves, reference
from support.large import COMM, solid, stabilised_flow, taking_the_large_paths

FREE = "block jacobian", {}
square = problems.square


def all_but_the_last(comm, parts, cell_types, cells):
    count = len(cells[0]) // cpp.mesh.cell_num_vertices(cell_types[0])
    owners = np.arange(count) * max(parts - 1, 1) // max(count, 1)
    destinations = graph.adjacencylist(owners.astype(np.int32).reshape(-1, 1))
    return getattr(destinations, "_cpp_object", destinations)


def one_step(build, **keywords):
    problems.square = partial(square, **keywords)
    return replace(build(), steps=1)


def sorted_fields(u):
    V = u.function_space
    owned = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    parts = [owned[dofs[dofs < owned.size]] for dofs in leaves(V)]
    return [np.sort(np.concatenate(V.mesh.comm.allgather(part))) for part in parts]


def check(build, *paths):
    expected = sorted_fields(reference(partial(one_step, build, comm=MPI.COMM_SELF)))
    for name, options in paths:
        problem = one_step(build, partitioner=all_but_the_last)
        with taking_the_large_paths(name):
            (result,) = by_solver(problem, **options)
        assert result.operators[0] == name, result.operators
        for ours, newtons in zip(sorted_fields(problem.u), expected, strict=True):
            assert np.abs(ours - newtons).max() < 1e-7 * np.abs(newtons).max()
        assert len(set(COMM.allgather(result.linear_iterations))) == 1
        assert COMM.size == 1 or COMM.allgather(problem.u.x.array.size)[-1] == 0


check(lambda: solid(domain=problems.square(5)), FREE, ("distributed jacobian", {}))
check(problems.taylor_hood, FREE, ("block jacobian", {"fused": False}))
check(stabilised_flow, FREE)
