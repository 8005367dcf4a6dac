"""Builds the compiled sweep. Where that fails, as it does with no compiler, the package uses its numpy version."""

import sys

from setuptools import Extension, setup

sweep = Extension(
    "sqlglm.passes.sweep.compiled_loops",
    ["sqlglm/passes/sweep/compiled_loops.c"],
    extra_compile_args=[] if sys.platform == "win32" else ["-O3"],
    optional=True,
    py_limited_api=True,
)
setup(ext_modules=[sweep], options={"bdist_wheel": {"py_limited_api": "cp311"}})
