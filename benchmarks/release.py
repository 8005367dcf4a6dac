"""The last release of sqlglm, installed from this repository's history so that a benchmark can race against it."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASE = "354a2a5"
_REPOSITORY = Path(__file__).resolve().parent.parent


def release_folder() -> Path:
    """Return a folder from which the release can be imported. The first call installs it there."""
    folder = _REPOSITORY / "benchmarks" / "kept" / RELEASE
    if not folder.exists():
        source = f"git+{_REPOSITORY.as_uri()}@{RELEASE}"
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(folder), source]
        subprocess.run(install, check=True)
    return folder


@contextmanager
def spawning_the_release() -> Iterator[None]:
    """Make the processes that multiprocessing spawns within this span import the release as `sqlglm`."""
    folder = str(release_folder())
    sys.path.insert(0, folder)
    try:
        yield
    finally:
        sys.path.remove(folder)
