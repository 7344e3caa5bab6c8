"""Builds the native module `_lri_cuda`. It needs no PyTorch, so it builds under isolation."""

import shutil
import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).resolve().parent))

from tools.native_build import build, product


class NinjaBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        (built,) = build([product()], Path(self.build_temp))
        shutil.copy2(built, target)


REFERENCE = "lri_cuda._python_ref"  # the name of python_ref in a wheel

setup(
    packages=[*find_packages(include=["lri_cuda*"]), REFERENCE],
    package_dir={REFERENCE: "python_ref"},
    # A top-level module, so that the source folder of a checkout finds an installed build too.
    ext_modules=[Extension("_lri_cuda", sources=[])],
    cmdclass={"build_ext": NinjaBuild},
)
