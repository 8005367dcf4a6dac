"""K-means finds centres in a sample, and each row is then assigned to the nearest."""

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.blas import one_thread

_ROWS_AT_ONCE = 128  # The distances of so many rows to every centre still fit in the cache.
_LLOYD_ROUNDS = 12


def nearest_centre(centres: Array, x: Array) -> Array:
    """Return the index of the nearest centre for each row of x.

    Distances are in single precision, so both arrays must be in units of about one standard deviation.
    """
    scores = np.vstack([-2 * centres.T, (centres**2).sum(axis=1)]).astype(np.float32)
    points = np.column_stack([x, np.ones(len(x))]).astype(np.float32)
    chunks = range(0, len(x), _ROWS_AT_ONCE)
    return np.concatenate([(points[start : start + _ROWS_AT_ONCE] @ scores).argmin(axis=1) for start in chunks])


def kmeans_centres(x: Array, count: int, rng: np.random.Generator) -> Array:
    """Return at most `count` centres for the rows of x, by a few rounds of Lloyd's algorithm from a k-means++ start.

    A partition needs its blocks to be compact, and does not need a converged optimum.
    """
    with one_thread():  # The products are too small to share among threads.
        centres = _plus_plus_centres(x, count, rng)
        for _ in range(_LLOYD_ROUNDS):
            labels = nearest_centre(centres, x)
            sizes = np.bincount(labels, minlength=len(centres))
            sums = np.column_stack([np.bincount(labels, values, len(centres)) for values in x.T])
            centres = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres


def _plus_plus_centres(x: Array, count: int, rng: np.random.Generator) -> Array:
    columns, norms = np.ascontiguousarray(x.T), (x**2).sum(axis=1)
    chosen, distances = [int(rng.integers(len(x)))], np.full(len(x), np.inf)
    while len(chosen) < count:
        np.minimum(distances, np.abs(norms - 2 * x[chosen[-1]] @ columns + norms[chosen[-1]]), out=distances)
        running = np.cumsum(distances)
        if running[-1] <= 1e-12 * len(x):  # Every distinct point is a centre already.
            break
        chosen.append(int(np.searchsorted(running, rng.random() * running[-1])))
    return x[chosen]
