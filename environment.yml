# DOLFINx and the project's tools. ci/with-env builds this when no DOLFINx is active.
name: dolfinx_aa
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - libblas=*=*openblas # BLIS is generic on processors that it does not know, which slows Newton
  - c-compiler
  - git
  - make
  - pip
  # Tests
  - hypothesis
  - pytest
  - pytest-timeout
  - pytest-xdist
  # Benchmarks and meshes
  - matplotlib-base
  - pandas
  - python-gmsh
  - scipy
  - tabulate
  - tqdm
  # From here on, ci/with-env leaves everything out for older versions of DOLFINx.
  - dolfinx_mpc=0.11
  - festim=2.1
  - scifem
  - pip:
      - asv==0.6.6
      - build==1.6.1
      - mypy==2.5.0
      - ruff==0.17.8
      - virtualenv==21.19.0
      - irksome==2026.0.0
      - firedrake-fiat==2026.4.0 # later ones would have pip replace DOLFINx's UFL
