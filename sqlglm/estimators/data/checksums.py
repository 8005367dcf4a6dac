"""Sums that a model records, by which it later knows its own rows. A GLM's deviance serves so too."""

from sqlglm.algebra import Expr


def checksum_terms(y: Expr, weight: Expr, eta: Expr) -> dict[str, Expr]:
    """`size` says how much rounding the others may have."""
    moment = weight * eta * (y + 0.5)  # the half keeps the rows with a response of 0 in it
    return {"weight": weight, "total": weight * y, "moment": moment, "size": abs(moment) + weight * abs(y)}
