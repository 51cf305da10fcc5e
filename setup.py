"""Adds the package's fixed C to the build. pyproject.toml has all else."""

import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py


class BuildWithLibraries(build_py):
    """Also compiles the libraries. Where that fails, the package compiles them on demand."""

    def run(self) -> None:
        super().run()
        prebuilt = runpy.run_path("dolfinx_aa/jit/prebuilt.py")  # the package would import NumPy
        root = Path() if self.editable_mode else Path(self.build_lib)
        prebuilt["build_or_warn"](root.absolute() / "dolfinx_aa/jit/built")


class WheelForAnyPython(bdist_wheel):
    """The libraries depend on the platform, and link to no Python."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class WithBinaries(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(
    distclass=WithBinaries,
    cmdclass={"build_py": BuildWithLibraries, "bdist_wheel": WheelForAnyPython},
)
