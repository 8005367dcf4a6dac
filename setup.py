"""Puts `sql/` inside the installed package, and builds the compiled sweep.

Where that build fails, as it does with no compiler, the package uses the sweep's numpy version.
"""

import sys

from setuptools import Extension, find_packages, setup

sweep = Extension(
    "sqlglm.passes.sweep.compiled_loops",
    ["sqlglm/passes/sweep/compiled_loops.c"],
    extra_compile_args=[] if sys.platform == "win32" else ["-O3"],
    optional=True,
    py_limited_api=True,
)
setup(
    packages=[*find_packages(include=["sqlglm*"]), "sqlglm.sql"],
    package_dir={"sqlglm.sql": "sql"},
    ext_modules=[sweep],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
