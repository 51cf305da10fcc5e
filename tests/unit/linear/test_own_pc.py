"""Multigrid on a matrix that it cannot smooth."""

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.krylov import algebraic_multigrid
from dolfinx_aa.linear.own_pc import OwnPc
from dolfinx_aa.linear.petsc import raise_as_breakdown

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
SIZE = 200


def laplacian(comm, empty_rows=()):
    matrix = PETSc.Mat().createAIJ(SIZE, nnz=3, comm=comm)
    for row in range(*matrix.getOwnershipRange()):
        for column in range(max(row - 1, 0), min(row + 2, SIZE)):
            matrix[row, column] = (3 * (row == column) - 1) * (row not in empty_rows)
    matrix.assemble()
    return matrix


def assert_multigrid_works():
    pc, matrix = OwnPc(MPI.COMM_WORLD, algebraic_multigrid(False)), laplacian(MPI.COMM_WORLD)
    pc.set_up(matrix)
    assert (pc.apply(np.ones(matrix.getLocalSize()[0])).real > 0).all()
    pc.destroy()


def test_an_empty_row_on_one_rank_is_a_breakdown_on_all():
    pc = OwnPc(MPI.COMM_WORLD, algebraic_multigrid(False))
    with pytest.raises(Breakdown):
        pc.set_up(laplacian(MPI.COMM_WORLD, empty_rows=[5]))
    pc.destroy()
    assert_multigrid_works()


def test_an_error_of_hypres_does_not_outlast_its_breakdown():
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setType("hypre")
    pc.setHYPREType("boomeramg")
    PETSc.Options()["pc_hypre_boomeramg_relax_type_all"] = "l1-Gauss-Seidel"
    pc.setFromOptions()
    pc.setOperators(laplacian(MPI.COMM_SELF, empty_rows=[5]))
    with pytest.raises(PETSc.Error) as caught:
        pc.setUp()
    with pytest.raises(Breakdown):
        raise_as_breakdown(caught.value)
    pc.destroy()
    assert_multigrid_works()
