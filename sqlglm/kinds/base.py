"""What a kind of model must do. The rest of the package asks a kind for these, and never which kind it is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO, Array, Expr, call, if_known
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.fitter.penalised import penalised_record
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.setup import Shared
from sqlglm.estimators.selection.penalty_path import choose_penalty
from sqlglm.families.base import Family
from sqlglm.formula.terms import Formula, Part
from sqlglm.kinds import summary
from sqlglm.kinds.coefficients import RowCoefficients
from sqlglm.kinds.traits import Limits
from sqlglm.kinds.wording import Wording
from sqlglm.options import Options
from sqlglm.record import Record, Specification
from sqlglm.scoring.wald import tidy_table
from sqlglm.translation.dialects import Dialect

MOST_OUTCOMES = 50  # in a confusion table or a table of effects, which would otherwise be too long to read

# From the linear predictors to a value, and to its derivative in each parameter that is not a coefficient
Function = Callable[[list[Expr]], tuple[Expr, list[Expr]]]


class PredictionRequest(NamedTuple):
    """The arguments of `predict` that say what to predict."""

    type: str
    conf_level: float | None  # None for no interval
    quantile: Any
    threshold: Any


class Predictions(NamedTuple):
    """The columns that `predict` adds, by name."""

    columns: dict[str, Expr]
    of_outcome: Sequence[str] = ()  # the columns that are values of the outcome, as a median is, and so get its type

    @classmethod
    def of_probabilities(cls, each: Sequence[Expr]) -> Predictions:
        """Return the one column that lists each outcome's probability. It is NULL on a row that has none."""
        return cls({"probabilities": if_known(each[0], call("list", *each))})


class Outcomes(NamedTuple):
    """The outcomes of a confusion table."""

    labels: Sequence[str | int]
    shares: list[Expr]  # of a row, in each outcome
    predicted: Expr  # the position of the outcome that is predicted for a row


@dataclass(frozen=True)
class Targets:
    """What a marginal effect is an effect on: a row's mean, or its probability of each outcome."""

    functions: dict[str | None, Function]  # by outcome; None for the mean
    covariance: Array  # of the centred coefficients, and then of the other parameters

    @classmethod
    def with_others(cls, record: Record, functions: dict[str | None, Function], own: Array, crossed: Array) -> Targets:
        """Return targets with other parameters, whose covariances are `own`, and `crossed` with the coefficients."""
        return cls(functions, np.block([[record.covariance, crossed.T], [crossed, own]]))


@dataclass(frozen=True)
class Kind(ABC):
    """A kind of model. It holds no figures: each method is given the rows or the record that it works on.

    In the methods, `y` is a row's response, as the expression `observed.response` of the specification codes it.
    """

    name: ClassVar[str]  # under which it is saved
    title: ClassVar[str]  # in messages
    cannot: ClassVar[Limits] = {}
    family_option: ClassVar[str | None] = None  # the value of family= that asks for this kind
    function: ClassVar[str] = "fit"  # the public function that fits it
    tables: ClassVar[tuple[str, ...]] = ()  # the optional tables to which its save writes
    has_only_coefficients: ClassVar[bool] = True  # whether the estimate is one vector, with nothing eliminated
    shares_passes: ClassVar[bool] = False  # whether the groups of a fit by group may be fitted together, as plain GLMs
    hides_intercept: ClassVar[bool] = False  # whether parameters of its own take the place of the intercept
    predicts_label: ClassVar[bool] = False  # whether its prediction is text
    prediction_types: ClassVar[tuple[str, ...]] = ("response", "link", "mean", "probabilities")

    @property
    def layers(self) -> tuple[Kind, ...]:
        """The kind of a single model, and then any kind that holds such models."""
        return (self,)

    @property
    def single(self) -> Kind:
        """The kind of one group's model, which is this kind itself if there are no groups."""
        return self.layers[0]

    # Fitting

    def is_asked_for(self, family: str | None, formula: str) -> bool:
        """Return whether a call with this value of family= and this text of a formula asks for this kind."""
        return family is not None and family == self.family_option

    def needs_number(self, options: Options) -> bool:
        """Return whether the response must be a number, so that a file's column of it is never read as labels."""
        return False

    def families_asked(self, options: Options, default: str) -> list[Family]:
        """Return the family under each link that the options ask for; none if there is no such family."""
        return []

    def read_formula(self, formula: Formula) -> Formula:
        """Return the parsed formula as this kind reads it, or refuse it."""
        return formula

    def parts(self, data: Dataset) -> list[tuple[Part, str]]:
        """Return the terms of each linear predictor, with the prefix of their names."""
        return list(zip(data.formula.parts, ("", "zero_"), strict=False))

    def parts_by_terms(self, parts: int) -> list[Sequence[int]]:
        """Return, for each list of terms in the formula, which of so many linear predictors have those terms."""
        return [[part] for part in range(parts)]

    def read_response(self, data: Dataset, options: Options) -> Response | None:
        """Return the response, checked and with its family; None for a kind that has no family."""
        return None

    def usual_links(self, response: Response | None) -> Sequence[str]:
        """Return the links among which `select_link` chooses by default."""
        return response.family.links if response else ()

    def set_up(
        self, data: Dataset, options: Options, response: Response | None = None, shared: Shared | None = None
    ) -> Setup:
        """Return the likelihood, ready to be maximised. Fits of one response can share the last two arguments."""
        raise SqlglmError(f"This needs a likelihood, which {self.title} does not have. Use Wald tests, or evaluate().")

    def set_up_method(self, data: Dataset, options: Options) -> Setup:
        """Return the setup for one fit by the method that the options ask for, which may be an approximate one."""
        return self.set_up(data, options)

    def fit(self, data: Dataset, options: Options) -> Record:
        """Return the record of the model, fitted to these rows.

        Only a kind with no likelihood overrides this. Selections and refits go by `set_up`, and would not see it.
        """
        setup = self.set_up_method(data, options)
        if options.chooses_penalty:
            return choose_penalty(setup, options)
        if options.penalty:
            return penalised_record(setup, float(options.penalty), options, setup.guess(options))
        return setup.estimate(options)

    def specified(self, specification: Specification, data: Dataset) -> Specification:
        """Return the specification with anything more that this kind needs to score new rows."""
        return specification

    def check_loss(self, loss: str) -> None:  # noqa: B027
        """Refuse a cross-validation by the size of the errors, if this kind's errors have no size."""

    # Fitting again

    def implied_options(self, record: Record) -> dict[str, Any]:
        """Return the options that the model itself shows, though its call may not have given them."""
        return {}

    def takes(self, name: str, options: Options, record: Record) -> bool:
        """Return whether this option of the record's call can go with the other options of an `update`."""
        return True

    # A row's distribution

    def family(self, specification: Specification) -> Family | None:
        """Return the family, with any further parameter at its estimate; None for a kind that has none."""
        return None

    def row_coefficients(self, record: Record) -> RowCoefficients:
        """Return the coefficients that apply to a row."""
        return RowCoefficients(record)

    def is_uniform(self, record: Record) -> bool:
        """Return whether rows with equal linear predictors always have the same distribution."""
        return True

    def by_family(self, record: Record, value: Callable[[Family], Expr]) -> Expr:
        """Return a row's value under its own family, whose further parameter may differ from group to group."""
        return value(record.specification.make_family())

    def outcome_values(self, record: Record) -> tuple[float, ...]:
        """Return the values to which the model gives a probability, if it took them from the rows of its fit."""
        return ()

    def steepest_etas(self, record: Record) -> Array:
        """Return the values of the linear predictor near which the probabilities change fastest."""
        return np.zeros(1)

    # Predictions

    @abstractmethod
    def prediction(self, record: Record, shared: bool = True) -> Expr:
        """Return the default prediction, which is NULL on a row that cannot be estimated.

        `shared` is false for a dialect that cannot name a value, and so repeats it.
        """

    @abstractmethod
    def predictions(self, record: Record, request: PredictionRequest) -> Predictions:
        """Return the columns that `predict` was asked for. The request's type is among the `prediction_types`."""

    def as_outcome(self, specification: Specification, sql: str, dialect: Dialect) -> str:
        """Return SQL that turns a value of `y` back into the outcome's own type, such as a date or a label."""
        return sql

    def parse_outcome(self, specification: Specification, text: str) -> Any:
        """Return a value of the outcome from its text on the command line, or that text if it is not one."""
        return text

    # Measures of the predictions

    @abstractmethod
    def compared(self, record: Record, etas: list[Expr], y: Expr) -> tuple[Expr, Expr]:
        """Return a row's response and its expected value, whose difference is the residual."""

    @abstractmethod
    def loss(self, record: Record, etas: list[Expr], y: Expr) -> Expr:
        """Return a row's unit deviance, or else -2 log-likelihood. It is infinite where the mean is invalid."""

    def lacks_loss(self, record: Record, y: Expr) -> Expr:
        """Return 1 on a row whose `loss` means nothing, because the model knows no such response."""
        return ZERO

    def measures(self, record: Record, y: Expr) -> dict[str, Expr]:
        """Return the terms whose means `evaluate` gives, for a kind that has no mean by which to measure errors."""
        return {}

    def outcomes(self, record: Record, y: Expr, threshold: float | None) -> Outcomes | None:
        """Return the outcomes of a confusion table; None if the model does not have a few of those."""
        refuse_threshold(threshold)
        return None

    # Effects

    @abstractmethod
    def targets(self, record: Record, type: str | None) -> Targets:
        """Return what marginal effects are effects on, for the `type` that `effects` and `means` take."""

    def chances(self, record: Record) -> Targets:
        """Return the chances that an odds ratio compares, or refuse if the model predicts none."""
        return self.targets(record, "probabilities")

    def term_shares(self, added: list[Expr]) -> list[Expr]:
        """Return the values whose spread is a term's importance, from what it adds to each eta that has the term."""
        return added

    # Tables and words

    def tidy(self, record: Record) -> pa.Table:
        """Return the table of terms, as it is saved."""
        return tidy_table(record)

    def intercepts(self, record: Record) -> pa.Table | None:
        """Return the table of the parameters that take the intercept's place, if the kind has such a table."""
        return None

    def sections(self, record: Record) -> summary.Sections:
        """Return the summary's heading, its table of terms and the lines below that."""
        return summary.sections(record)

    @abstractmethod
    def wording(self, record: Record) -> Wording:
        """Return the words in which the report speaks of the model."""


def refuse_threshold(threshold: float | None) -> None:
    """Refuse a threshold for the confusion table of a response that is not binary."""
    if threshold is not None:
        raise SqlglmError(
            "threshold= is for a binary response. With more outcomes the likeliest is taken. Leave it out."
        )
