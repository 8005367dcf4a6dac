"""A part's representatives and sums are taken here from its rows, by GROUP BY."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, column, columns_of, derivative, evaluate, exp, integer, lift
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.data.variables import RESPONSE
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.kept.blocks import kept_blocks
from sqlglm.estimators.kept.designs import RESPONSE_KEY, KeyedDesign, Template, key_of
from sqlglm.estimators.kept.grid import SAMPLE_ROWS, Axis, grid_partition
from sqlglm.estimators.representatives.partitions import Partition, make_partition
from sqlglm.formula.terms import Formula
from sqlglm.options import Options
from sqlglm.parts.part import KeptVariable, Part, Sums, Totals
from sqlglm.passes.moments import moments
from sqlglm.passes.order.bins import sampled_values
from sqlglm.passes.order.centres import useful_centres
from sqlglm.passes.profiler import under_rule
from sqlglm.passes.request import Moments, Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.representatives import Representatives

# These shares of the way from a constant mean to the wanted anchor are tried, until every row's mean is valid.
_RETREAT_SHARES = (1.0, 0.9, 0.5, 0.1, 0.0)


@dataclass(frozen=True)
class PartRows:
    """One part's rows, from which its representatives and sums can be made at any coefficients."""

    blank: Part  # with all that is known without those
    formula: Formula  # with the reference levels and contrasts that the dataset's lacks
    data: Dataset
    response: Response
    options: Options
    centres: Mapping[str, float] | None = None  # by key, those that other parts have already
    parts: int = 1  # how many there will be, with this one

    @functools.cached_property
    def template(self) -> Template:
        return Template.of(self.data)

    def ruled(self, rows: Rows) -> Rows:
        """Return the rows under this part's rule, by which no sum may be of fewer than `min_rows`."""
        min_rows = self.blank.about.min_rows
        return under_rule(rows, self.blank.label, min_rows) if min_rows > 1 else rows

    @functools.cached_property
    def variables(self) -> list[KeptVariable]:
        """Return each factor's levels and each number's centre. A range is the rows' own, so it is not fit to send."""
        template, profile, rows = self.template, self.data.profile, self.ruled(self.data.rows)
        centred = {template.predictors[index].input: index for index in template.centred}
        if self.centres is None:
            centres = useful_centres(rows, list(centred), [name for name in centred if name in self.data.expansions])
        else:
            centres = {name: self.centres[template.keys[index]] for name, index in centred.items()}
        found = [
            KeptVariable(key, (), (), centres.get(name, 0.0), *profile.ranges[name])
            for key, name in self._ranged.items()
        ]
        for key, predictor in zip(template.keys, template.predictors, strict=True):
            if predictor.levels is None:
                continue
            counts = tuple(profile.levels[predictor.input][level] for level in predictor.levels)
            found.append(KeptVariable(key, predictor.levels, counts))
        return found

    @property
    def _ranged(self) -> dict[str, str]:
        """Return the input of each number whose range a model records, by key: predictors, offsets and the response."""
        inputs = {key_of(variable): name for variable, name in self.data.inputs.items()} | {RESPONSE_KEY: RESPONSE}
        return {key: name for key, name in inputs.items() if name in self.data.profile.ranges}

    @functools.cached_property
    def kept(self) -> KeyedDesign:
        return self.template.kept_design(self.variables)

    @functools.cached_property
    def likelihood(self) -> FamilyLikelihood:
        response, data = self.response, self.data
        return FamilyLikelihood(
            rows=data.rows,
            design=self.kept.design,
            family=response.family,
            y=response.y,
            weight=response.weight,
            offsets=data.offsets,
            n_obs=response.n_obs,
            row_loss=1.0,
            extents={},
        )

    @property
    def constant_mean(self) -> Array:
        """Return the coefficients of this part's design that give each row a valid mean, near the average response."""
        coefficients = np.zeros(self.kept.design.size)
        coefficients[0] = self.response.constant_intercept(self.data)
        return coefficients

    def summed(self, anchor: Array, every_row: bool = False) -> Part:
        """Return the part with its representatives and sums at `anchor`, or as near it as gives every row a valid mean.

        With `every_row`, each distinct row is its own representative.
        """
        for share in _RETREAT_SHARES:
            coefficients = anchor if share == 1 else self.constant_mean + share * (anchor - self.constant_mean)
            if (part := self._at(coefficients, every_row)) is not None:
                return part
        raise SqlglmError("No coefficients give every row a valid mean. Choose a link such as log or logit.")

    def _at(self, anchor: Array, every_row: bool) -> Part | None:
        """Return the part at these coefficients by one GROUP BY; None if a mean is invalid or a sum overflows there."""
        family, eta = self.likelihood.exponential, self.likelihood.etas(anchor)[0]
        is_trivial = every_row or (family.is_linear and self.options.partition is None)  # The sums say it all.
        partition = Partition(self.data.rows, integer(0), 1) if is_trivial else self._partition(anchor, eta)
        likelihood = replace(self.likelihood, rows=self.ruled(partition.rows))
        found = kept_blocks(likelihood, partition, anchor, self.response.frequency)
        if found is None:
            return None
        point, totals, representatives = found
        n, representatives = self._every_row() if every_row else (totals["n_obs"], representatives)
        fixed = self._fixed_sums
        sums = Sums(
            anchor=anchor,
            score=point.score,
            curvature=point.system.matrix,
            information=point.information.matrix,
            weights=fixed.vectors[0][0],
            responses=fixed.vectors[1][0],
            sizes=self._sizes(),
            **self._pearson_derivatives(eta),
        )
        arrays = *vars(sums).values(), *vars(representatives).values()
        if not all(np.isfinite(each).all() for each in arrays if each is not None):
            return None
        pearson = float(totals["pearson"].sum()) if "pearson" in totals else 0.0
        about = replace(
            self.blank.about,
            variables=tuple(map(self._fit_to_send, self.variables)),
            is_binary=family.is_binary,
            names=self.kept.design.names,
            totals=self._totals(float(point.loss), pearson),
        )
        return replace(self.blank, about=about, n=n, representatives=representatives, sums=sums)

    def _partition(self, anchor: Array, eta: Expr) -> Partition:
        """Return the partition that the options give, or else a grid that suits these coefficients."""
        if self.options.partition is not None:
            return self._given_partition
        design, sample = self.kept.design, self._sample
        axes = [Axis(column(each.input), sample[each.input], each.size) for each in design.predictors]
        family = self.likelihood.exponential
        etas, weights = evaluate([eta, family.working_weights([family.guarded(eta)[0]])[0]], **sample)
        return grid_partition(
            self.data.rows, Axis(eta, etas), axes, np.nan_to_num(weights), self.blank.about.min_rows, self.parts
        )

    @functools.cached_property
    def _given_partition(self) -> Partition:
        return make_partition(
            self.data, self.options.partition, self.response.y, self.kept.design.size, self.options.seed or 0
        )

    @functools.cached_property
    def _sample(self) -> dict[str, Array]:
        """Return the inputs of a random sample of the rows. It only places the grid's cuts, which are not kept."""
        names = list(self.data.inputs.values())
        values = sampled_values(self.data.rows, [ONE, *map(column, names)], self.options.seed or 0, SAMPLE_ROWS).T
        return {
            name: each.astype(np.int64) if name in self.data.levels else each
            for name, each in zip(["one", *names], values, strict=True)
        }

    def _every_row(self) -> tuple[Array, Representatives]:
        """Return how many rows each distinct one stands for, and the distinct rows as representatives."""
        likelihood, names = self.likelihood, columns_of(self.kept.design.inputs)
        keys = {
            **{name: column(name) for name in names},
            "response": likelihood.y,
            "offsets": likelihood.offsets[0] + 0 * likelihood.y,
        }
        totals = {"n_obs": ("SUM", self.response.frequency), "weight": ("SUM", likelihood.weight)}
        found = likelihood.rows.aggregate(totals, keys, "listing the distinct rows")
        inputs = {name: found[name].astype(np.int64) if name in self.data.levels else found[name] for name in names}
        x = self.kept.design.matrix(inputs, len(found["weight"]))
        return found["n_obs"], Representatives(found["weight"], found["response"], x, found["offsets"])

    def _pearson_derivatives(self, eta: Expr) -> dict[str, Array]:
        """Return the slope and the curvature of Pearson's statistic. A linear model needs neither."""
        likelihood, weight = self.likelihood, self.response.weight
        if not likelihood.family.estimates_dispersion or likelihood.family.is_linear:
            return {}
        slope = derivative(likelihood.family.terms([eta], likelihood.y).pearson, eta)
        request = Request(vectors=[[weight * slope]], matrices=[[[weight * derivative(slope, eta)]]])
        found = moments(self.ruled(self.data.rows), self.kept.design, request, "the dispersion")
        return {"pearson_slope": found.vectors[0][0], "pearson_curvature": found.matrices[0][0]}

    @functools.cached_property
    def _fixed_sums(self) -> Moments:
        """Return the sums that no coefficient enters, which one pass takes for all anchors."""
        response, family, design = self.response, self.response.family, self.kept.design
        weight, y = response.weight, response.y
        totals = {"offset_moment": weight * self.data.offsets[0] * (y + 0.5)}
        if family.has_likelihood:
            totals["constant"] = response.frequency * family.constant(y, response.prior_weight, response.trials)
        for place, value in enumerate(self._numbers):
            totals |= {f"second{place}": weight * value**2, f"fourth{place}": weight * (value**2) ** 2}
        if self.blank.about.min_rows > 1:
            numbers = ((self._ranged[each.key], each.centre) for each in self.variables if not each.levels)
            totals |= {f"spread_{name}": (column(name) - centre) ** 2 for name, centre in numbers}
        if null := self._null_rows:
            loss = family.terms([lift(self._null_eta)], null[1]).loss
            totals |= {"null_weight": null[0], "null_total": null[0] * null[1], "null_loss": null[0] * loss}
        request = Request(
            {name: ("SUM", term) for name, term in totals.items() if term is not ZERO}, [[weight], [weight * y]]
        )
        return moments(self.ruled(self.data.rows), design, request, "summing the columns")

    @property
    def _numbers(self) -> list[Expr]:
        return list(dict.fromkeys(block.value for block in self.kept.design.blocks if block.value is not ONE))

    @property
    def _null_rows(self) -> tuple[Expr, Expr] | None:
        """Return a weight and a response whose deviance about one mean is the null deviance; None if there are none."""
        family, weight, y, offset = (
            self.likelihood.exponential,
            self.response.weight,
            self.response.y,
            self.data.offsets[0],
        )
        if offset is ZERO or family.is_linear:
            return weight, y - offset
        if family.link.name == "log" and family.power is not None:
            return weight * exp((2 - family.power) * offset), y / exp(offset)
        return None

    @property
    def _null_eta(self) -> float:
        return self.response.constant_intercept(self.data)

    def _sizes(self) -> Array:
        """Return the size of a value in each column, as the root of its fourth moment over its second."""
        totals, sizes = self._fixed_sums.totals, np.ones(self.kept.design.size)
        for block in (each for each in self.kept.design.blocks if each.value is not ONE):
            second, fourth = (
                float(totals[f"{name}{self._numbers.index(block.value)}"][0]) for name in ("second", "fourth")
            )
            sizes[block.columns] = math.sqrt(fourth / second) if second and math.isfinite(fourth) else math.sqrt(second)
        return sizes

    def _totals(self, loss: float, pearson: float) -> Totals:
        sums = {name: float(values[0]) for name, values in self._fixed_sums.totals.items()}
        null: Sequence[float] = ()
        if self._null_rows:
            null = sums["null_weight"], sums["null_total"] / sums["null_weight"], self._null_eta, sums["null_loss"]
        weight = self.response.total_weight
        constant, moment = sums.get("constant", 0.0), sums.get("offset_moment", 0.0)
        return Totals(weight, self.response.mean * weight, constant, loss, pearson, moment, tuple(null))

    def _fit_to_send(self, variable: KeptVariable) -> KeptVariable:
        """Return the variable with bounds in place of a number's extremes, if the rule holds single rows back."""
        if variable.levels or self.blank.about.min_rows == 1:
            return variable
        radius = math.sqrt(self._fixed_sums.totals[f"spread_{self._ranged[variable.key]}"][0])
        return replace(variable, low=variable.centre - radius, high=variable.centre + radius)
