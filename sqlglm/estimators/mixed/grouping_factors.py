"""The grouping factors of a formula's random effects are read and checked here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError, listing
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.data.variables import RANDOM
from sqlglm.estimators.glm.levels import MAX_LEVELS, Factor, with_factors
from sqlglm.estimators.glm.setup import CENTRING_ROWS
from sqlglm.formula.design import Equation, build_design
from sqlglm.libraries.scipy_parts import linalg
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import independent
from sqlglm.solvers.shrinkage import Component

MAX_OTHER_EFFECTS = 5_000  # The effects of all the factors but the largest are limited, since their matrix is dense.
_MAX_COLUMNS = 10  # A factor with so many effects in a level already has up to 55 variances and correlations.
_OUTLYING = 100  # A level whose sum of squares is over so many times the median level's is an outlier.


@dataclass(frozen=True)
class GroupingFactor:
    """A grouping factor is the g of (1 + x | g), with the columns whose coefficients vary by its levels."""

    name: str
    equations: Sequence[Equation]  # the effects of one equation are correlated, and those of two are not
    terms: Sequence[Sequence[str]]  # the names of each equation's columns
    columns: Sequence[Factor]
    uncentring: Array  # maps the effects of the centred columns to those of the columns as written

    @property
    def factor(self) -> Factor:
        return self.columns[0]

    @property
    def names(self) -> list[str]:
        return [name for own in self.terms for name in own]

    @property
    def spans(self) -> list[slice]:
        """Return the slice of `columns` that belongs to each equation."""
        ends = np.cumsum([len(own) for own in self.terms])
        return [slice(end - len(own), end) for end, own in zip(ends, self.terms, strict=True)]

    def component(self, places: Array, blocks: Array, is_linear: bool) -> Component:
        """Return the variance component of the effects at `places`, given each level's Z'WZ in `blocks`.

        Its units are a typical level's, so that no outlier sets them. A linear model starts where the effects are
        shrunk by half. Any other starts, as in lme4, where they are about 1.
        """
        sizes = blocks.diagonal(axis1=1, axis2=2)
        is_typical = (sizes <= _OUTLYING * np.median(sizes, axis=0)).all(axis=1)
        squares = blocks[is_typical].sum(axis=0) / max(is_typical.sum(), 1)
        if not all(independent(squares[span, span]).all() for span in self.spans):
            squares = blocks.mean(axis=0)
        for span in self.spans:
            if not (is_apart := independent(squares[span, span])).all():
                raise SqlglmError(
                    f"The random slope of {self.names[span][np.argmin(is_apart)]!r} by {self.name!r} is constant, or "
                    "the terms before it explain it. Leave it out."
                )
        units = linalg.block_diag(*(np.linalg.inv(np.linalg.cholesky(squares[span, span])).T for span in self.spans))
        pattern = linalg.block_diag(*(np.tri(len(own)) for own in self.terms)) > 0
        has_intercept = self.equations[0].intercept
        return Component(
            places, units, pattern, np.arcsinh(squares[0, 0] ** 0.5) if has_intercept and not is_linear else 1
        )


def grouped_rows(data: Dataset, response: Response) -> tuple[Rows, list[GroupingFactor]]:
    """Return the rows with their levels numbered, and the grouping factors, the one with the most levels last."""
    data.rows.need_single_rows("A random effect", "Write the factor as a term, as in y ~ x + C(g).")
    names = {key: field.name for key, field in data.scan.keys.items() if key.startswith(RANDOM)}
    rows, factors = with_factors(data.rows, names, data.uncentred_design().size, MAX_LEVELS)
    groups = [_group(data, response, factor) for factor in reversed(factors)]
    if (count := sum(each.factor.size * len(each.columns) for each in groups[:-1])) > MAX_OTHER_EFFECTS:
        raise SqlglmError(
            f"There are {count:,} random effects for {listing(each.name for each in groups[:-1])}. Beside those of "
            f"the factor with the most levels, the limit is {MAX_OTHER_EFFECTS:,}. Merge some levels, or leave out a "
            "term."
        )
    return rows, groups


def _group(data: Dataset, response: Response, factor: Factor) -> GroupingFactor:
    """Return a factor as a grouping factor, with the random intercept and slopes that the formula gives it."""
    variable = data.formula.groups[int(factor.key.removeprefix(RANDOM))]
    sides = sorted((each.columns for each in data.formula.random if each.group == variable), key=lambda p: -p.intercept)
    equations = [data.equation(side) for side in sides]
    designs = [build_design(data.predictors({}), [each]) for each in equations]
    _check(variable.name, factor.size, [each.names for each in designs], response)
    values = [value for design in designs for value in design.columns()]
    uncentring = np.eye(len(values))
    if equations[0].intercept and designs[0].size > 1:  # centring a slope then changes nothing but the digits kept
        terms = {f"column{place}": each for place, each in enumerate(values[: designs[0].size])}
        count, *totals = data.rows.first(CENTRING_ROWS).sums(terms, "").values()
        uncentring[0, 1 : len(terms)] = -np.array(totals) / count
        values[1:] = [value + float(shift) for value, shift in zip(values[1:], uncentring[0, 1:], strict=True)]
    columns = [replace(factor, value=value) for value in values]
    return GroupingFactor(variable.name, equations, [each.names for each in designs], columns, uncentring)


def _check(name: str, levels: int, terms: Sequence[Sequence[str]], response: Response) -> None:
    """Refuse a grouping factor that has one level, a repeated random effect, or too many random effects."""
    names = [each for own in terms for each in own]
    if levels < 2:
        raise SqlglmError(f"{name!r} has one level on the rows used, and so no variance. Leave out its random effect.")
    if len(names) > _MAX_COLUMNS:
        raise SqlglmError(
            f"Each level of {name!r} would have {len(names):,} random effects, and the limit is {_MAX_COLUMNS}. For a "
            f"factor f of many levels, write (1 | {name}) + (1 | {name}:f)."
        )
    if twice := [each for each in names if names.count(each) > 1]:
        raise SqlglmError(f"{name!r} has two random effects for {twice[0]}. For a slope alone, write (0 + x | {name}).")
    if response.family.is_linear and (effects := levels * max(map(len, terms))) >= response.n_obs:
        raise SqlglmError(
            f"{name!r} has {effects:,} random effects for {response.n_obs:,.0f} rows, so their variance cannot be told "
            "from the residual's. Use a factor with more rows in a level, or fewer slopes."
        )
