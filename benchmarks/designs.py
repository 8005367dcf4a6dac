"""The seven covariate designs of Li and Yang (2022) and Zheng, Li and Yang (2024): intercept 0, slopes 0.5."""

import numpy as np
import pyarrow as pa
from scipy import special, stats

DESIGNS = ("mzNormal", "nzNormal", "ueNormal", "mixNormal", "T3", "EXP", "BETA")
DISTRIBUTIONS = {  # the inverse of each link
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}


def covariates(design: str, rows: int, rng: np.random.Generator, columns: int = 7) -> np.ndarray:
    if design == "EXP":
        return rng.exponential(0.5, (rows, columns))
    if design == "BETA":
        return rng.beta(0.5, 0.5, (rows, columns))
    spread = np.full((columns, columns), 0.5)
    np.fill_diagonal(spread, np.arange(1, columns + 1) ** 2 if design == "ueNormal" else 1)
    x = rng.standard_normal((rows, columns)) @ np.linalg.cholesky(spread).T
    if design == "nzNormal":
        return x + 1.5
    if design == "mixNormal":
        return x + rng.choice([-1.0, 1.0], (rows, 1))
    if design == "T3":
        return x / np.sqrt(rng.chisquare(3, (rows, 1)) / 3) / 10
    return x


def response(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw under the logit link for the binomial family, and the log link for the others."""
    if family == "binomial":
        return (rng.random(len(eta)) < special.expit(eta)).astype(np.int32)
    if family == "gamma":
        return rng.gamma(2.0, np.exp(eta) / 2)
    mean = np.exp(eta)
    if family == "negative_binomial":
        return rng.poisson(rng.gamma(2.0, mean / 2))
    if family == "zip":
        return rng.poisson(mean) * (rng.random(len(eta)) > 0.3)
    return rng.poisson(mean)


def as_table(y: np.ndarray, x: np.ndarray) -> pa.Table:
    return pa.table({"y": y, **{f"x{index}": x[:, index] for index in range(x.shape[1])}})


def simulate(design: str, family: str, rows: int, seed: int = 0, columns: int = 7, slope: float = 0.5) -> pa.Table:
    rng = np.random.default_rng(seed)
    x = covariates(design, rows, rng, columns)
    return as_table(response(family, slope * x.sum(axis=1), rng), x)
