"""Hydrogen enters a tungsten block with traps, in FESTIM. The changed line is `petsc_options`."""

from mpi4py import MPI

import festim as F
import numpy as np
from dolfinx import mesh

ANDERSON = {"snes_type": "python", "snes_python_type": "dolfinx_aa.AndersonSNES"}

model = F.HydrogenTransportProblem(petsc_options=ANDERSON)  # was F.HydrogenTransportProblem()
model.mesh = F.Mesh(mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1e-3] * 3], [10, 10, 10]))
tungsten = F.VolumeSubdomain(1, F.Material(D_0=4.1e-7, E_D=0.39))
inlet = F.SurfaceSubdomain(2, locator=lambda x: np.isclose(x[0], 0))
model.subdomains = [tungsten, inlet]

mobile, trapped = F.Species("mobile"), F.Species("trapped", mobile=False)
empty = F.ImplicitSpecies(n=1e21, others=[trapped])
model.species = [mobile, trapped]
model.reactions = [
    F.Reaction(
        reactant=[mobile, empty],
        product=trapped,
        k_0=9e-17,
        E_k=0.39,
        p_0=1e13,
        E_p=0.87,
        volume=tungsten,
    )
]
model.temperature = 600.0
model.boundary_conditions = [F.FixedConcentrationBC(inlet, 1e21, mobile)]
model.settings = F.Settings(atol=1.0, rtol=1e-10, final_time=100.0, stepsize=10.0)
model.exports = [inventory := F.TotalVolume(trapped, tungsten)]
model.show_progress_bar = False

model.initialise()
model.run()
print(f"trapped atoms {inventory.value:.10e}")
