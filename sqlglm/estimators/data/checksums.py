"""A model records checksums by which it later recognises its own rows. A GLM's deviance serves as one too."""

from sqlglm.algebra import Expr


def checksum_terms(y: Expr, weight: Expr, eta: Expr) -> dict[str, Expr]:
    """Return each row's term in each checksum, by name. The sum of `size` sets the rounding allowed in the others."""
    moment = weight * eta * (y + 0.5)  # The half keeps the rows whose response is 0 in the sum.
    return {"weight": weight, "total": weight * y, "moment": moment, "size": abs(moment) + weight * abs(y)}
