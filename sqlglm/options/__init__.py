"""This module declares every option once. The help, the SQL arguments and the command's flags are made from it.

A test checks the signatures in api.py against it. It imports nothing heavy, so that `sqlglm --help` answers at once.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any

from sqlglm.errors import SqlglmError, alternatives
from sqlglm.families.registry import FAMILIES
from sqlglm.files.options import ReadOptions
from sqlglm.options.checks import (
    Check,
    GivenStart,
    cell,
    choice,
    coefficients,
    either,
    encoding,
    flag,
    listed,
    path,
    real,
    row_ranges,
    separator,
    several,
    share,
    text,
    texts,
    whole,
)

CPM = "cpm"  # This value of family= asks for a cumulative probability model.
FUNCTIONS = ("fit", "select_link", "select_terms", "cross_validate", "subsample", "cpm", "represent")
METHODS = {"fit": ("rasmr", "irls", "smr", "mr"), "cpm": ("exact", "bin", "round", "significant", "divide")}
FAMILY_SETTINGS = ("power", "alpha", "truncated_below", "censored_above")
READING = tuple(option.name for option in fields(ReadOptions))
READERS = (*FUNCTIONS, "describe")
_WITH_LIMITS = ("fit", "select_link", "select_terms", "cross_validate", "subsample")
_WITH_FAMILY = (*_WITH_LIMITS, "represent")
_WITH_NAME = ("fit", "select_link", "select_terms", "subsample", "cpm", "represent")
_WITH_LINK = ("fit", "select_terms", "cross_validate", "subsample", "cpm", "represent")
_SELECTING = ("select_link", "select_terms")
_WITH_ERRORS = ("fit", *_SELECTING, "cpm")
# A function takes these options last, though they are declared earlier, so that its others keep their positions in SQL.
_TAKEN_LAST = {
    "fit": ("folds", "exposure", "choose", "loss"),
    "cpm": ("se", "cluster", "by", "penalty", "l1_ratio", "folds", "choose", "loss"),
    "select_terms": ("skip", "exact", "iterations", "delta", "decay"),
    "cross_validate": ("penalty", "l1_ratio", "exposure", "skip", "exact", "partition", "iterations", "delta", "decay"),
}
_PUBLISHED = ("fit", *_SELECTING, "cross_validate")
_OWN_HELP = {
    "represent": {
        "family": "A GLM's family, as in fit. By default that of the kept parts, or else as in fit.",
        "name": "Add the parts to the table of this name, which is made if need be.",
        "start": "The last round's model: itself, its saved name, or the file that sqlglm fit --output wrote.",
    }
}
_PENALISED = ("fit", "cpm", "cross_validate")
_MOST_COUNTS = 10_000_000


class Columns(Enum):
    """This enum says whether an option's text may name columns of the source, and what their values are used for."""

    NONE = auto()
    EXPRESSION = auto()  # a condition or a partition
    KEY = auto()  # labels, such as those of clusters. A row that has none is dropped.
    NUMBER = auto()  # such as weights. A row that has none is dropped.


class OnUpdate(Enum):
    """This enum says what `update` does with an option that the old call had and the new one does not mention."""

    KEEP = auto()
    IF_IT_APPLIES = auto()  # it is kept unless it cannot go with the change, which a warning then says
    WITH_CHOSEN_PENALTY = auto()  # it is kept only while the fit chooses its own penalty
    FORGET = auto()  # it is not saved with the model at all


@dataclass(frozen=True)
class Declaration:
    """A declaration says which functions take an option, how its value is checked and used, and what its help is."""

    functions: Sequence[str]  # that take the option
    check: Check
    flag_type: type  # of its value on the command line
    help: str
    columns: Columns = Columns.NONE
    on_update: OnUpdate = OnUpdate.KEEP


def _option(functions: Sequence[str], check: Check, flag_type: type, help: str, **roles: Any) -> Any:
    """Return a field of `Options` that defaults to None and carries the option's `Declaration`."""
    return field(default=None, metadata={Declaration: Declaration(functions, check, flag_type, help, **roles)})


def _family(name: str, value: Any) -> str:
    return choice([*FAMILIES, CPM])(name, value)


def _link(name: str, value: Any) -> str:
    return choice(importlib.import_module("sqlglm.families.links").LINKS)(name, value)


def _penalty(name: str, value: Any) -> float | str | tuple[float, ...]:
    """Return penalty= checked: a number from 0 up, the word "cv", or a tuple of such numbers to choose among."""
    amount = real(0, closed=True)
    if isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0:
        return several(amount)(name, list(value))
    return choice(("cv",))(name, value) if isinstance(value, str) else amount(name, value)


@dataclass(frozen=True)
class Options:
    """These are the checked options of one call, with None for each that the user did not give.

    SQL can pass them by position, so a new one goes last.
    """

    # fmt: off
    family: str | None = _option(_WITH_FAMILY, _family, str,
        f"{alternatives(FAMILIES)}. A selection or a cross-validation also takes cpm. By default binomial for a "
        "response with two values, and otherwise gaussian.")
    power: float | None = _option(_WITH_FAMILY, real(1, closed=True), float, "The Tweedie family's power.",
        on_update=OnUpdate.IF_IT_APPLIES)
    alpha: float | None = _option(_WITH_FAMILY, real(0, closed=True), float,
        "Fix the negative binomial's overdispersion, which is otherwise estimated.", on_update=OnUpdate.IF_IT_APPLIES)
    truncated_below: int | None = _option(_WITH_LIMITS, whole(0, _MOST_COUNTS), int, "No smaller count is ever seen.",
        on_update=OnUpdate.IF_IT_APPLIES)
    censored_above: int | None = _option(_WITH_LIMITS, whole(1, _MOST_COUNTS), int, "Larger counts are seen as this.",
        on_update=OnUpdate.IF_IT_APPLIES)
    weights: str | None = _option(FUNCTIONS, text, str, "A column or expression of prior weights, as in R.",
        columns=Columns.NUMBER)
    frequency: str | None = _option(FUNCTIONS, text, str, "A column or expression: each row stands for that many.",
        columns=Columns.NUMBER)
    where: str | None = _option(FUNCTIONS, text, str, "Use only the rows that meet this condition.",
        columns=Columns.EXPRESSION)
    seed: int | None = _option(FUNCTIONS, whole(), int, "Fixes every random choice; 0 by default.")
    progress: bool | None = _option(FUNCTIONS, flag, bool, "Show a progress bar. By default, if there is a screen.",
        on_update=OnUpdate.FORGET)
    name: str | None = _option(_WITH_NAME, text, str, "Save the model in the database under this name.",
        on_update=OnUpdate.FORGET)
    se: str | None = _option(_WITH_ERRORS, choice(("model", "robust", "hc0", "hc1", "hc2", "hc3", "fixest")), str,
        "Standard errors: model (the default), robust or hc0, hc1, hc2, hc3, or fixest, as in that package.")
    cluster: tuple[str, ...] | None = _option(_WITH_ERRORS, texts, str,
        "A column by which to cluster the standard errors; or several, as a list or joined by commas.",
        columns=Columns.KEY)
    link: str | None = _option(_WITH_LINK, _link, str,
        "identity, log, logit, probit, cloglog, loglog, cauchit, inverse, inverse_squared or sqrt. By default, R's.",
        on_update=OnUpdate.IF_IT_APPLIES)
    links: tuple[str, ...] | None = _option(("select_link",), several(_link), str,
        "The links to choose among, as a list or joined by commas. By default, or with --links all, the usual ones.")
    direction: str | None = _option(("select_terms",), choice(("forward", "backward", "both", "subsets")), str,
        "How to search: both (the default), backward, forward or subsets.")
    criterion: str | None = _option(_SELECTING, choice(("aic", "bic", "cv")), str, "aic (the default), bic or cv.")
    folds: int | str | None = _option(("fit", *_SELECTING, "cross_validate", "cpm"), either(str, text, whole(2)), str,
        "A number of folds (5 by default), or a column that names them.",
        columns=Columns.KEY, on_update=OnUpdate.WITH_CHOSEN_PENALTY)
    loss: str | None = _option(
        (*_SELECTING, *_PENALISED), choice(("deviance", "squared_error", "absolute_error", "log_loss", "auc")), str,
        "What cross-validation measures: deviance (the default), squared_error, absolute_error, log_loss or auc.",
        on_update=OnUpdate.WITH_CHOSEN_PENALTY)
    screen: bool | int | None = _option(("select_terms",), either(bool, flag, whole(1)), str,
        "Screen the terms on representatives first: true, or how many to keep.")
    method: str | None = _option(tuple(METHODS), text, str, "How to fit: {methods}. The first is the default.",
        on_update=OnUpdate.IF_IT_APPLIES)
    levels: int | None = _option(("cpm",), whole(2, _MOST_COUNTS), int, "The outcome levels to bin or round to.",
        on_update=OnUpdate.IF_IT_APPLIES)
    subsets: int | None = _option(("cpm",), whole(2, 10_000), int, "The number of subsets for the method divide.",
        on_update=OnUpdate.IF_IT_APPLIES)
    exact: bool | None = _option(_PUBLISHED, flag, bool, "False runs RASMR as published, which is approximate.",
        on_update=OnUpdate.IF_IT_APPLIES)
    partition: str | None = _option((*_PUBLISHED, "represent"), text, str,
        "Blocks for representatives, as in 'month + kmeans(64)'.",
        columns=Columns.EXPRESSION, on_update=OnUpdate.IF_IT_APPLIES)
    iterations: int | None = _option((*_PUBLISHED, "cpm"), whole(1), int,
        "The most iterations (100 by default), or the number for a published method.", on_update=OnUpdate.IF_IT_APPLIES)
    delta: float | None = _option(_PUBLISHED, real(0), float, "Split blocks until each delta ratio is under this.",
        on_update=OnUpdate.IF_IT_APPLIES)
    decay: float | None = _option(_PUBLISHED, real(0, closed=True), float, "The decay of the learning rate.",
        on_update=OnUpdate.IF_IT_APPLIES)
    representative: str | None = _option(("fit",), choice(("mean", "median", "midpoint")), str,
        "For the method mr: mean (the default), median or midpoint.", on_update=OnUpdate.IF_IT_APPLIES)
    size: int | None = _option(("subsample",), whole(1), int, "The expected rows in the sample.")
    pilot: int | None = _option(("subsample",), whole(1), int, "The expected rows in the pilot sample.")
    probabilities: str | None = _option(("subsample",), choice(("residual", "expected", "uniform")), str,
        "What a row's chance follows: residual (the default), expected or uniform.")
    order: int | None = _option(("subsample",), whole(0, 2), int, "The form of A-optimality: 2 (the default), 1 or 0.")
    floor: float | None = _option(("subsample",), real(0, 1, closed=True), float,
        "The share of rows whose low chances are raised; 0.1 by default.")
    replace: bool | None = _option(("subsample",), flag, bool, "Sample with replacement.")
    start: GivenStart | None = _option(("fit", "subsample", "represent"), coefficients, str,
        "Coefficients to start from: a model, a saved model's name, the file that sqlglm fit --output wrote, or a list "
        "or dict (JSON on the command line).",
        on_update=OnUpdate.FORGET)
    pushdown: bool | None = _option(FUNCTIONS, flag, bool, "Take every sum in SQL, with no batches through numpy.")
    by: str | None = _option(("fit", "cpm"), text, str, "A column: fit a model for each of its values.",
        columns=Columns.KEY)
    penalty: Any = _option(_PENALISED, _penalty, str,
        "glmnet's lambda; or cv, to choose it by cross-validation; or a list of them to choose among.")
    l1_ratio: float | None = _option(_PENALISED, share, float, "The lasso's share of a penalty: 1 (the default) to 0.")
    separator: str | None = _option(READERS, separator, str,
        "What stands between a text file's cells: one character, tab or space. By default the file shows it.")
    decimal_mark: str | None = _option(READERS, choice((".", ",")), str, "A text file's decimal mark: . or ,")
    encoding: str | None = _option(READERS, encoding, str, "A text file's encoding, such as utf-8 or cp1250.")
    header: bool | None = _option(READERS, flag, bool, "Whether the file has a row of names.")
    column_names: tuple[str, ...] | None = _option(READERS, listed(text), str,
        "A name for each of the file's columns, as a list or joined by commas.")
    missing: tuple[str, ...] | None = _option(READERS, listed(cell), str,
        "What stands for no value, besides an empty cell: a list, or joined by commas. In text, NA is then a level.")
    date_order: str | None = _option(READERS, choice(("dmy", "mdy")), str, "How to read 03/04/2024: dmy or mdy.")
    cap: float | None = _option(("subsample",), share, float,
        "With replacement, the largest share of the draws that a row may expect: 0.01 by default, and 1 for no limit.")
    shrink: bool | None = _option(("subsample",), flag, bool,
        "False steers by the pilot's fit as it is, and by the information of all the rows, as the thesis does.")
    exposure: str | None = _option(_WITH_FAMILY, text, str,
        "A column of time at risk, such as policy years. Its logarithm is an offset, and lift goes by rate.",
        columns=Columns.NUMBER, on_update=OnUpdate.IF_IT_APPLIES)
    choose: str | None = _option(("fit", "cpm"), choice(("min", "1se")), str,
        "Which penalty to take: min, the best (the default), or 1se, the largest within a standard error of it.",
        on_update=OnUpdate.WITH_CHOSEN_PENALTY)
    skip: str | None = _option(READERS, row_ranges, str,
        "The rows of a file to pass over: a count of the first ones, or their numbers from 1, as a list or as 2-3.")
    reml: bool | None = _option(("fit",), flag, bool,
        "False estimates a Gaussian model's variances by maximum likelihood, so that its fixed terms can be compared.")
    output: str | None = _option(("represent",), path, str, "Write the parts to this Parquet file, to send away.")
    part: str | None = _option(("represent",), text, str,
        "The label under which the whole source is one part. Without it, each file is a part under its path.")
    min_rows: int | None = _option(("represent",), whole(1), int,
        "The fewest rows that any row or sum may stand for: 10 by default, or 1 in a table that is not sent.")
    gone: str | None = _option(("represent",), choice(("keep", "drop")), str,
        "What to do with a part whose file has gone: keep or drop. Without it, that is refused.")
    # fmt: on

    @property
    def loss_sign(self) -> int:
        """Return the sign that makes less better for the cross-validation's loss: -1 for the AUC, and otherwise 1."""
        return -1 if self.loss == "auc" else 1

    @property
    def chooses_penalty(self) -> bool:
        return isinstance(self.penalty, (str, tuple))

    @property
    def reading(self) -> dict[str, Any]:
        """Return the options that were given for how to read a file, by name."""
        return {name: getattr(self, name) for name in READING if getattr(self, name) is not None}

    def texts(self, *uses: Columns) -> list[str]:
        """Return the text of each given option that names columns for one of these uses. With none, any use counts."""
        uses = uses or (Columns.EXPRESSION, Columns.KEY, Columns.NUMBER)
        values = (getattr(self, name) for name in names_of(*uses))
        every = (each for value in values for each in (value if isinstance(value, tuple) else [value]))
        return [each for each in every if isinstance(each, str)]

    @property
    def family_settings(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in FAMILY_SETTINGS if getattr(self, name) is not None}

    @property
    def is_published(self) -> bool:
        """Return whether the method is MR, SMR or RASMR as published, which stop short of the maximum likelihood."""
        return self.method in ("mr", "smr") or self.exact is False

    @property
    def may_group(self) -> bool:
        """Return whether the method can work on the distinct rows, with their sums, in place of all the rows."""
        return not self.is_published and self.partition is None and self.method != "divide"

    @property
    def divides(self) -> bool:
        """Return whether a cumulative probability model is asked for as the average of fits to subsets."""
        return self.method == "divide" or (self.method is None and self.subsets is not None and self.levels is None)

    @property
    def is_robust(self) -> bool:
        return self.cluster is not None or self.se not in (None, "model")

    def __post_init__(self) -> None:
        if self.cluster is not None and self.se in ("hc2", "hc3"):
            raise SqlglmError(f"se={self.se!r} is not available with clusters. Use 'hc1', or leave out se=.")
        if self.cluster is not None and self.se == "model":
            raise SqlglmError("Clustered standard errors are robust ones. Leave out se='model', or cluster=.")


DECLARED: dict[str, Declaration] = {option.name: option.metadata[Declaration] for option in fields(Options)}
_NEWEST = list(DECLARED)[list(DECLARED).index("skip") :]  # These come even after those of _TAKEN_LAST.


def names_of(*roles: Columns | OnUpdate) -> list[str]:
    """Return the names of the options that are declared with any of these roles, in their order."""
    return [name for name, each in DECLARED.items() if each.columns in roles or each.on_update in roles]


def accepted(function: str) -> dict[str, str]:
    """Return the help of each option that this public function takes, by name, in their order as SQL arguments."""
    methods = ", ".join(METHODS.get(function, ()))
    names = [name for name in DECLARED if function in DECLARED[name].functions]
    last = [name for name in dict.fromkeys((*_TAKEN_LAST.get(function, ()), *_NEWEST)) if name in names]
    names = [*(name for name in names if name not in last), *last]
    return {name: DECLARED[name].help.format(methods=methods) for name in names} | _OWN_HELP.get(function, {})


def gather(function: str, arguments: Mapping[str, Any]) -> Options:
    """Return the checked options from among the arguments of a call to this public function."""
    checks = {name: each.check for name, each in DECLARED.items()} | {"method": choice(METHODS.get(function, ()))}
    given = {name: arguments[name] for name in accepted(function) if arguments[name] is not None}
    if given.get("family") == CPM and function not in ("cross_validate", "select_terms", "select_link"):
        raise SqlglmError(f"{function} has no family 'cpm'. Fit a cumulative probability model with the function cpm.")
    given |= {"family": CPM} if function == "cpm" else {}
    return Options(**{name: checks[name](name, value) for name, value in given.items()})
