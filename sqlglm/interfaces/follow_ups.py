"""The follow-ups: the methods of a saved Model that SQL and the command line can call, each declared once.

A test checks the methods' signatures against these declarations. The module imports nothing heavy, so that `sqlglm
--help` answers at once.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Parameter:
    """A parameter of a Model's method, as the command line offers it: its help, its type, and whether it is a list."""

    help: str
    flag_type: type = str
    is_list: bool = False


@dataclass(frozen=True)
class FollowUp:
    """The declaration of a Model's method or table, from which its SQL table function and its command are made."""

    help: str
    arguments: tuple[str, ...]  # given by position, after the model's name. `source` may be left out.
    options: tuple[str, ...]
    # The table function's columns, with their types. Empty where they depend on the source, so that the rows must be
    # written to a table.
    columns: Mapping[str, str]

    @property
    def reads_files(self) -> bool:
        """Return whether the method takes a source as an argument, and so also the options for reading a file."""
        return "source" in self.arguments


PARAMETERS = {
    "source": Parameter("The rows of the fit, if they have moved."),
    "where": Parameter("Use only the rows that meet this condition."),
    "pairs": Parameter("Compare every pair of values, and not each with the first.", bool),
    "threshold": Parameter("Predict the event where its chance is above this; 0.5 by default.", float),
    "by": Parameter("A column: give a row for each of its values."),
    "bins": Parameter("How many bins; 10 by default.", int),
    "type": Parameter("Which kind; see the manual."),
    "variable": Parameter("A column of the model. For means it may be several, joined by commas."),
    "at": Parameter("The values to give it, joined by commas. By default, a factor's levels.", is_list=True),
    "hypotheses": Parameter("Such as 'a = b'.", is_list=True),
    "intervals": Parameter("wald (the default) or profile."),
    "exponentiate": Parameter("Give odds or rate ratios.", bool),
    "conf_level": Parameter("The level of the intervals; 0.95 by default.", float),
    "save": Parameter("Keep the result in the database, beside the model.", bool),
}


def _doubles(names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), "DOUBLE")


def _texts(names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), "VARCHAR")


_WALD = _doubles("estimate std_error statistic p_value conf_low conf_high")
_TEST = {"df": "BIGINT", **_doubles("statistic p_value")}
_GROUP = _texts("group_value")  # NULL unless there is a result for each group
TERM_COLUMNS = {"term": "VARCHAR", **_WALD, "note": "VARCHAR"}
GROUPED_COLUMNS = {"group_value": "VARCHAR", **TERM_COLUMNS}
PART_COLUMNS = {
    "sqlglm_part": "VARCHAR",
    "state": "VARCHAR",
    "n": "DOUBLE",
    "n_dropped": "BIGINT",
    "representatives": "BIGINT",
    "smallest_n": "DOUBLE",
    "exact": "BOOLEAN",
}
DESCRIPTION_COLUMNS = {
    **_texts("name type"),
    "n_missing": "BIGINT",
    "n_distinct": "BIGINT",
    **_texts("min max commonest note"),
}
COMPARISON_COLUMNS = {
    **_texts("model formula family"),
    "parameters": "BIGINT",
    **_doubles("aic bic"),
    **_TEST,
    **_GROUP,
}
FOLLOW_UPS = {
    "tidy": FollowUp(
        "List a saved model's terms.", (), ("intervals", "exponentiate", "conf_level", "source"), GROUPED_COLUMNS
    ),
    "anova": FollowUp(
        "Test each term: by --type drop, sequential, II or wald.",
        (),
        ("type", "source", "save"),
        {"term": "VARCHAR", **_TEST, **_GROUP},
    ),
    "test": FollowUp(
        "Test hypotheses, such as 'a = b'.", ("hypotheses",), (), _TEST | _doubles("estimate std_error") | _GROUP
    ),
    "evaluate": FollowUp(
        "Measure how well a saved model predicts.",
        ("source",),
        ("where", "by", "save"),
        _texts("group_value")
        | _doubles("n_obs mean_deviance rmse mae r_squared auc log_loss brier ks gini accuracy")
        | _doubles("mean_prediction mean_response"),
    ),
    "lift": FollowUp(
        "Compare the responses with the predictions, bin by bin.",
        ("source",),
        ("bins", "where", "save"),
        {
            "bin": "BIGINT",
            **_doubles("n_obs mean_prediction mean_response cumulative_share lift cumulative_rows exposure"),
        },
    ),
    "effects": FollowUp(
        "Give each variable's average marginal effect.",
        (),
        ("type", "conf_level", "source", "save", "by", "where"),
        _texts("outcome term variable level reference") | _WALD | _GROUP,
    ),
    "means": FollowUp(
        "Give the average prediction at each value of a variable.",
        ("variable",),
        ("at", "type", "conf_level", "source", "by", "where"),
        _texts("outcome variable value") | _doubles("estimate std_error conf_low conf_high") | _GROUP,
    ),
    "contrast": FollowUp(
        "Compare the average predictions at the values of a variable: by --type difference, ratio or odds_ratio.",
        ("variable",),
        ("at", "type", "pairs", "conf_level", "source", "by", "where"),
        _texts("outcome variable value reference") | _WALD | _GROUP,
    ),
    "relativities": FollowUp(
        "Give the rating table.",
        (),
        ("conf_level", "source"),
        _texts("variable level") | _doubles("exposure relativity conf_low conf_high") | _GROUP,
    ),
    "vif": FollowUp(
        "Give each term's variance inflation factor.",
        (),
        ("source",),
        {"term": "VARCHAR", "df": "BIGINT", "gvif": "DOUBLE", **_GROUP},
    ),
    "confusion": FollowUp(
        "Count the rows by their outcome and its prediction.",
        ("source",),
        ("threshold", "where"),
        _texts("observed predicted") | _doubles("n_obs"),
    ),
    "augment": FollowUp("Add residuals, leverage and Cook's distance to the rows.", ("source",), (), {}),
}
# The tables that some models hold. Each name is a property of Model.
TABLES = {
    "variances": FollowUp(
        "List the standard deviations of the random effects.",
        (),
        (),
        _texts("group term") | _doubles("std_dev correlation") | {"correlations": "DOUBLE[]"},
    ),
    "random_effects": FollowUp(
        "List each level's random effects.",
        (),
        (),
        _texts("group level term") | _doubles("estimate std_error") | {"n_rows": "BIGINT"},
    ),
    "smooths": FollowUp(
        "List each smooth's degrees of freedom and test.", (), (), _texts("term") | _doubles("edf statistic p_value")
    ),
}
