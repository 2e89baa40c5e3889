"""Builds the scan's compiled loop. Where that fails, the package installs and runs without it."""

import sys

from setuptools import Extension, setup

# The loop relies on NaN, so these flags stop short of -ffast-math.
FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-fopenmp-simd"]

setup(
    ext_modules=[
        Extension(
            "dask_mscle.sampling._sieve",
            ["dask_mscle/sampling/_sieve.c"],
            depends=["dask_mscle/sampling/_sieve_module.h"],
            extra_compile_args=[] if sys.platform == "win32" else FLAGS,
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
