"""Compiles the kernels. Wheels carry the top level's data folders where resources.py looks."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildWithData(build_py):
    def run(self) -> None:
        super().run()
        for folder in ("config", "maps", "msg"):
            self.copy_tree(folder, str(Path(self.build_lib, "qmag_nav", "_data", folder)))


KERNELS = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        depends=[str(path.with_name("arrays.h"))],
        extra_compile_args=["-O3"],
    )
    for path in Path("qmag_nav/localization/_kernels").glob("*.c")
]

setup(cmdclass={"build_py": BuildWithData}, ext_modules=KERNELS)
