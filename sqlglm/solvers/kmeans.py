"""K-means on a sample, and the nearest centre of each row."""

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.blas import one_thread

_CHUNK = 128  # rows whose distances to every centre still fit in the cache
_ROUNDS = 12


def nearest_centre(centres: Array, x: Array) -> Array:
    """Both have a row for each point, in units of about one standard deviation."""
    scores = np.vstack([-2 * centres.T, (centres**2).sum(axis=1)]).astype(np.float32)
    points = np.column_stack([x, np.ones(len(x))]).astype(np.float32)
    chunks = range(0, len(x), _CHUNK)
    return np.concatenate([(points[start : start + _CHUNK] @ scores).argmin(axis=1) for start in chunks])


def kmeans_centres(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Lloyd's rounds from a k-means++ start. A partition needs compact blocks, not a converged optimum."""
    with one_thread():  # the products are too small to share out
        centres = _spread_out(x, count, rng)
        for _ in range(_ROUNDS):
            labels = nearest_centre(centres, x)
            sizes = np.bincount(labels, minlength=len(centres))
            sums = np.column_stack([np.bincount(labels, values, len(centres)) for values in x.T])
            centres = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres


def _spread_out(x: Array, count: int, rng: np.random.Generator) -> Array:
    columns, norms = np.ascontiguousarray(x.T), (x**2).sum(axis=1)
    chosen, distances = [int(rng.integers(len(x)))], np.full(len(x), np.inf)
    while len(chosen) < count:
        np.minimum(distances, np.abs(norms - 2 * x[chosen[-1]] @ columns + norms[chosen[-1]]), out=distances)
        running = np.cumsum(distances)
        if running[-1] <= 1e-12 * len(x):  # every distinct point is a centre already
            break
        chosen.append(int(np.searchsorted(running, rng.random() * running[-1])))
    return x[chosen]
