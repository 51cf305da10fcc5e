name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  conda-forge:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        version: ["0.9", "0.10", "0.11"]
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - run: bash .ci/run ${{ matrix.version }}
        shell: bash -el {0}

  official-images:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        version: [v0.9.0, v0.10.0, v0.11.0]
        scalars: [real, complex]
    container: dolfinx/dolfinx:${{ matrix.version }}
    steps:
      - uses: actions/checkout@v4
      - run: python3 -m pip install hypothesis pytest pytest-timeout pytest-xdist
      - run: source dolfinx-${{ matrix.scalars }}-mode && ci/test-plugin
        shell: bash
