"""Seeded tables whose parts differ, both in their predictors and in their coefficients."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import special

MODELS = [
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("binomial", "cauchit"),
    ("poisson", "log"),
    ("quasipoisson", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
    ("gaussian", "log"),
    ("tweedie", "log"),
]
_CHANCES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "cauchit": lambda eta: 0.5 + np.arctan(eta) / np.pi,
}


@dataclass
class Case:
    parts: list[pa.Table]
    formula: str
    options: dict

    @property
    def rows(self) -> pa.Table:
        return pa.concat_tables(self.parts)


def _number(rng: np.random.Generator, shape: str, size: int) -> np.ndarray:
    if shape == "skewed":
        return (rng.lognormal(0, 0.6, size) - 1.2) / 0.8
    if shape == "heavy":
        return rng.standard_t(5, size).clip(-9, 9) / 1.3
    return (rng.random(size) < 0.05) * 2.0 if shape == "rare" else rng.standard_normal(size)


def _response(rng: np.random.Generator, family: str, link: str, eta: np.ndarray) -> np.ndarray:
    if family == "binomial":
        return (rng.random(len(eta)) < _CHANCES[link](eta)) * 1
    mean = np.exp(eta.clip(-6, 3))
    if link == "inverse":
        mean = 1 / (2 + 0.4 * eta).clip(0.3)
    if family == "gamma":
        return rng.gamma(3, mean / 3)
    if family == "gaussian":
        return mean + rng.normal(0, 0.5, len(eta))
    counts = rng.poisson(mean)
    return rng.gamma(counts * 2 + 1e-300, 0.5) if family == "tweedie" else counts


def drifting(seed: int, drift: float | None = None, size: int | None = None) -> Case:
    """Return parts whose coefficients differ by about `drift`. All that is not given follows from the seed."""
    rng = np.random.default_rng(seed)
    family, link = MODELS[seed % len(MODELS)]
    shapes = ["normal", *rng.choice(["normal", "skewed", "heavy", "rare"], rng.choice([0, 0, 1, 2, 4, 6]))]
    levels, count = rng.choice([0, 3, 8, 25]), rng.integers(2, 7)
    drift, size = drift or rng.choice([0.02, 0.1, 0.3]), size or int(rng.choice([3_000, 10_000, 40_000]))
    scale = rng.choice([0.5, 1.5]) if family == "binomial" else 0.4
    slopes, effects = rng.normal(0, scale / len(shapes) ** 0.5, len(shapes)), rng.normal(0, 0.3, max(levels, 1))
    intercept, parts = rng.choice([-2.0, -0.5, 0.3]), []
    for _ in range(count):
        x = np.array([_number(rng, shape, size) + rng.normal(0, 0.3) * (shape != "rare") for shape in shapes])
        x[-1] += 0.5 * x[0] * (shapes[-1] != "rare")
        shares = rng.dirichlet(np.full(len(effects), 8.0))
        g = rng.choice(len(effects), size, p=shares)
        eta = intercept + rng.normal(0, drift) + (slopes + rng.normal(0, drift / 2, len(shapes))) @ x
        eta += (effects + rng.normal(0, drift, len(effects)))[g]
        columns = {f"x{place}": values for place, values in enumerate(x)} | {"g": [f"g{each:02}" for each in g]}
        parts.append(pa.table({"y": _response(rng, family, link, eta), **columns}))
    terms = [f"x{place}" for place in range(len(shapes))] + ["g"] * bool(levels)
    options = {"family": family, "link": link} | ({"power": 1.5} if family == "tweedie" else {})
    return Case(parts, f"y ~ {' + '.join(terms)}", options)
