"""The subsampling of Zhao (2018) in plain numpy. It shares no code with sqlglm, and so serves as a check on it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

_MOST_STEPS, _LEAST_STEP = 200, 1e-6  # So short a step is far below the error of any sample.


@dataclass(frozen=True)
class Counts:
    """These rows have counts with a log link and the variance mean + alpha mean^2. Poisson counts have alpha = 0."""

    x: np.ndarray
    y: np.ndarray
    alpha: float

    def terms(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's score in its linear predictor, and its information."""
        mean = np.exp(self.x @ coefficients)
        return (self.y - mean) / (1 + self.alpha * mean), mean / (1 + self.alpha * mean)

    def fit(self, start: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the weighted estimate, by Newton's steps that move no linear predictor by more than 1."""
        coefficients = start
        for _ in range(_MOST_STEPS):
            mean = np.exp(self.x @ coefficients)
            curvature = mean * (1 + self.alpha * self.y) / (1 + self.alpha * mean) ** 2
            score = self.x.T @ (weights * self.terms(coefficients)[0])
            step = np.linalg.solve((self.x.T * (weights * curvature)) @ self.x, score)
            coefficients = coefficients + step / max(np.abs(self.x @ step).max(), 1)
            if np.abs(step).max() < _LEAST_STEP:
                return coefficients
        raise RuntimeError("The reference fit did not converge.")

    def lengths(self, coefficients: np.ndarray, order: int) -> np.ndarray:
        """Return the length of H^(-order / 2) x for each row, where H is the information matrix."""
        values, vectors = linalg.eigh((self.x.T * self.terms(coefficients)[1]) @ self.x)
        return np.linalg.norm(self.x @ (vectors * values ** (-order / 2)), axis=1)

    def chances(self, coefficients: np.ndarray, probabilities: str, order: int) -> np.ndarray:
        """Return each row's chance in one draw, by the formulas that open the thesis's chapters 4 and 6."""
        score, information = self.terms(coefficients)
        size = np.abs(score) if probabilities == "residual" else np.sqrt(information)
        importance = size * self.lengths(coefficients, order)
        return importance / importance.sum()

    def first_order_ratio(self, full: np.ndarray, probabilities: str, order: int) -> float:
        """Return the squared error over uniform sampling's by equation 3.3.1, where the `full` fit sets the chances."""
        squares = (self.terms(full)[0] * self.lengths(full, 2)) ** 2
        return float((squares / self.chances(full, probabilities, order)).mean() / squares.sum())

    def sample_fit(self, chances: np.ndarray, size: int, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the fit to `size` rows that are drawn with replacement, each weighted by one over its chance."""
        drawn = rng.choice(len(chances), size, p=chances)
        return Counts(self.x[drawn], self.y[drawn], self.alpha).fit(start, 1 / chances[drawn])
