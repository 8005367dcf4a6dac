"""The notes that a term may have, and the warnings that go with them."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglm.errors import listing

ALIASED, SEPARATED, NOT_CONVERGED, NOT_FITTED = "aliased", "separated", "not converged", "not fitted"
NO_VARIANCE = "no variance"  # of a term whose robust standard error is undefined
TERM_NOTES = (None, ALIASED, SEPARATED, NOT_CONVERGED, NOT_FITTED, NO_VARIANCE)  # a table of groups holds the position
# Why a variance is undefined, and the remedy.
IN_ONE_CLUSTER = (
    "The clusters leave no variance for {}, so no standard error is given. That happens when a level or a treatment "
    "lies within one cluster. Cluster by something finer, or merge levels."
)
ON_ONE_ROW = (
    "The residuals leave no variance for {}, so no robust standard error is given. That happens when a level has one "
    "row, or a constant response. Merge levels, or leave out se=."
)
NEGATIVE = (
    "Clustering in several ways gives {} a negative variance, so no standard error is given. That happens when one of "
    "the ways has few clusters. Cluster by the other alone."
)
LOST_IN_ROUNDING = (
    "The robust variance of {} is lost in rounding, so no standard error is given. That happens when the reference "
    "level's residuals are far smaller than the others', or when columns are nearly collinear. Fit each level "
    "by itself with by=, or drop one of those columns."
)
FULL_LEVERAGE = (
    "Some row has a leverage of 1, as the only row of a level has. So the standard error of {} is undefined under hc2 "
    "and hc3. Merge levels, or use se='hc1'."
)


def separation_warning(terms: Sequence[str], is_truncated: bool = False) -> str:
    advice = "Merge or leave out the levels with no events, or drop the term that predicts the response perfectly."
    if is_truncated:
        advice = (
            "Merge or leave out each level whose counts never pass the least that the count part allows; and, in a "
            "hurdle model, each with no zeros."
        )
    elif all(term.startswith("zero_") for term in terms):
        return (
            f"The zero part is on its boundary: no finite estimate exists for {listing(terms)}, as happens where there "
            "are no excess zeros. The other terms are right. Simplify the zero part, or drop the inflation."
        )
    return (
        f"Separation: no finite estimate exists for {listing(terms)}, so the figures shown there mean nothing. "
        f"The other terms are right. {advice}"
    )
