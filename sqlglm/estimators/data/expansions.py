"""This module checks calls of poly(), ns(), bs(), rcs() and s(), and finds their knots or recurrence from the rows."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, indicator
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.fixed import Fixed
from sqlglm.formula.arguments import Arguments, match_arguments, named
from sqlglm.formula.bases import Expansion, cardinal_splines, orthogonal_polynomials, smooth_basis
from sqlglm.formula.design import Equation, Predictor, build_design
from sqlglm.formula.r_syntax import TWO_VARIABLES
from sqlglm.formula.scanner import read_call
from sqlglm.formula.terms import SMOOTH_PARAMETERS
from sqlglm.passes.moments import moments
from sqlglm.passes.order.quantiles import Column
from sqlglm.passes.request import Request
from sqlglm.passes.values import count_groups

MAX_DEGREE = 25  # R's poly() fails a little above this degree.
_MAX_SPLINE_DEGREE, MAX_KNOTS = 7, 100
_PARAMETERS = {
    "poly": (["x", "degree"], ["raw"]),
    "ns": (["x", "df", "knots", "intercept", "Boundary.knots"], []),
    "bs": (["x", "df", "knots", "degree", "intercept", "Boundary.knots"], []),
    "rcs": (["x", "parms"], ["knots", "nk"]),
    "s": SMOOTH_PARAMETERS,
}
_USUAL_KNOTS = 10  # A smooth has this many knots by default, as in mgcv.
_LEAST_SHARE_LEFT = 1e-7  # If orthogonalising leaves under this share of a polynomial, the distinct values are too few.
# In Hmisc's default knots, a value on 5% of the rows is tied, and under 100 rows the outer knots are 5th from the ends.
_TIED_SHARE, _SMALL_SAMPLE, _KEPT_OUTSIDE = 0.05, 100, 5


def read_shape(call: str) -> Arguments:
    """Return the arguments of a polynomial or spline call, checked as far as they can be without reading rows."""
    function, arguments = read_call(call)
    labels = [named(argument)[0] for argument in arguments]
    if function == "poly" and labels.count(None) > 1 and "degree" in labels:
        raise SqlglmError(f"{call[:200]} is not available. {TWO_VARIABLES}")
    given = match_arguments(call, *_PARAMETERS[function])
    given.text("x")
    if function == "poly":
        given.whole("degree", 1, MAX_DEGREE, default=1)
        given.flag("raw")
    elif function == "rcs":
        _rcs_request(given)
    elif function == "s":
        _smooth_request(given)
    else:
        _spline_request(function, given)
    return given


def fixed_expansion(given: Arguments, fixed: Fixed) -> Expansion:
    """Return the polynomial or spline basis that a call asks for, reading no row. `fixed` has what the call lacks."""
    function = read_call(given.call)[0]

    def kept(count: int) -> tuple[float, ...]:
        if len(numbers := fixed.numbers(given.call, list)) != count:
            raise given.fault("the numbers that were kept for it are damaged. Make their file again.")
        return tuple(numbers)

    if function == "poly":
        degree = given.whole("degree", 1, MAX_DEGREE, default=1)
        if given.flag("raw"):
            return Expansion("raw", degree)
        centre, *others = kept(2 * degree + 2)
        return Expansion("poly", degree, centre=centre, shifts=tuple(others[:degree]), norms=tuple(others[degree:]))
    if function == "rcs":
        count, knots = _rcs_request(given)
        return Expansion("rcs", knots=tuple(knots or fixed.numbers(given.call, list)))
    spline, count = _spline_request(function, given)
    if count or "Boundary.knots" not in given:
        return replace(spline, knots=kept(len(spline.knots) + count + 2))
    low, high = given.numbers("Boundary.knots")
    return _with_knots(given, spline, [low, *spline.knots, high])


def expand(given: Arguments, x: Column, is_by_number: bool) -> Expansion:
    """Return the polynomial or spline basis that a call asks for, with its knots or recurrence found from `x`.

    A smooth is centred unless `is_by_number`: one that multiplies a number keeps its constant, since nothing else in
    the model stands for that.
    """
    function = read_call(given.call)[0]
    if function == "s":
        count, knots = _smooth_request(given)
        knots = knots or _smooth_knots(given, count, x)
        return smooth_basis(knots, None if is_by_number else _means(cardinal_splines(knots), x))
    if function == "poly":
        degree = given.whole("degree", 1, MAX_DEGREE, default=1)
        return Expansion("raw", degree) if given.flag("raw") else _orthogonal(given, degree, x)
    if function == "rcs":
        count, knots = _rcs_request(given)
        return Expansion("rcs", knots=tuple(knots or _hmisc_knots(given, count, x)))
    spline, count = _spline_request(function, given)
    inner, boundary = list(spline.knots), given.numbers("Boundary.knots") if "Boundary.knots" in given else []
    if count or not boundary:
        _need_quantiles(given, x, "knots = c(30, 50), Boundary.knots = c(18, 80)")
    low, high = boundary or (x.low, x.high)
    if count:
        within = replace(x, rows=x.rows.where((x.value >= low) & (x.value <= high))) if boundary else x
        if not within.count:
            raise given.fault("no row lies between the boundary knots. Move them.")
        inner = within.quantiles(np.arange(1, count + 1) * (1 / (count + 1))).tolist()
    return _with_knots(given, spline, [low, *inner, high])


def _with_knots(given: Arguments, spline: Expansion, knots: list[float]) -> Expansion:
    """Return the spline with these knots, the boundary ones among them. Knots that give no basis are refused."""
    low, high = knots[0], knots[-1]
    if not (low < knots[1] and knots[-2] < high) or max(Counter(knots).values()) > spline.degree:
        shown = ", ".join(f"{knot:g}" for knot in knots)
        if "knots" in given and low < high:
            raise given.fault(f"the knots must lie strictly between {low:g} and {high:g}, or else give Boundary.knots.")
        raise given.fault(f"so many rows share a value that the knots fall at {shown}. Lower df, or give knots.")
    return replace(spline, knots=tuple(knots))


def _need_quantiles(given: Arguments, x: Column, example: str) -> None:
    """Refuse a call whose knots need quantiles if the rows cannot give any, as at sites. `example` shows the remedy."""
    x.rows.need_single_rows(given.call[:200], f"Give the knots, as in {example}.")


def increasing(given: Arguments, name: str, most: int, finite: bool = True) -> list[float]:
    """Return the numbers in a call's argument `name`, which must rise strictly and be no more than `most` in count."""
    values = given.numbers(name)
    if len(values) > most or (finite and not np.isfinite(values).all()):
        noun = "finite numbers" if finite else "numbers"
        raise given.fault(f"{name} must be at most {most:,} {noun}. Give fewer.")
    if values != sorted(values):
        raise given.fault(f"{name} must be in increasing order. Sort them.")
    if len(set(values)) < len(values):
        raise given.fault(f"{name} has repeats, as the quantiles of tied values do. Put unique() around them.")
    return values


def _spline_request(function: str, given: Arguments) -> tuple[Expansion, int]:
    """Return an ns() or bs() basis with any inner knots that were given, and how many must be found from the rows."""
    degree = given.whole("degree", 1, _MAX_SPLINE_DEGREE, default=3)
    spline = Expansion(function, degree, intercept=given.flag("intercept"))
    if "Boundary.knots" in given and len(increasing(given, "Boundary.knots", 2)) < 2:
        raise given.fault("Boundary.knots must be two numbers. Give both.")
    if "knots" in given:
        return replace(spline, knots=tuple(increasing(given, "knots", MAX_KNOTS))), 0
    least = replace(spline, knots=(0, 1)).size
    return spline, given.whole("df", least, MAX_KNOTS, default=least) - least


def _rcs_request(given: Arguments) -> tuple[int, list[float]]:
    """Return the number of knots that an rcs() call asks for, and the knots themselves if it gives them."""
    name = next((name for name in ("parms", "knots", "nk") if name in given), "parms")
    if name not in given or len(given.numbers(name)) == 1:
        return given.whole(name, 3, MAX_KNOTS, default=5), []
    knots = increasing(given, name, MAX_KNOTS)
    if len(knots) < 3:
        raise given.fault("it needs 3 knots or more. Add some.")
    return len(knots), knots


def _smooth_request(given: Arguments) -> tuple[int, list[float]]:
    """Return the number of knots that an s() call asks for, and the knots themselves if it gives them."""
    if "bs" in given and given.values("bs") != ["cr"]:
        raise given.fault("the only basis is 'cr'. Leave out bs. For a random effect, write (1 | g).")
    knots = increasing(given, "knots", MAX_KNOTS) if "knots" in given else []
    count = given.whole("k", 3, MAX_KNOTS, default=len(knots) or _USUAL_KNOTS)
    if "knots" in given and not 3 <= len(knots) == count:
        raise given.fault(
            "it needs 3 knots or more, from one end of the range to the other, and k must be their number."
        )
    return count, knots


def _smooth_knots(given: Arguments, count: int, x: Column) -> list[float]:
    """Return `count` knots for a smooth, spread evenly through the distinct values of `x`, as in mgcv."""
    _need_quantiles(given, x, "s(x, knots = c(18, 30, 45, 60, 80))")
    distinct, knots = x.distinct_quantiles(np.linspace(0, 1, count))
    if distinct < count:
        remedy = f"Write k = {distinct}, or use" if distinct >= 3 else "Use"
        raise given.fault(
            f"{count} knots need as many distinct values, and there are {distinct}. {remedy} the variable by itself."
        )
    return knots.tolist()


def _means(spline: Expansion, x: Column) -> Array:
    """Return the mean over the rows of each cardinal spline of `x`, by which a smooth is centred."""
    design = build_design([Predictor("x", x.value.value, expansion=spline)], [Equation(((0,),), intercept=False)])
    sums = moments(x.rows, design, Request(vectors=[[x.frequency]]), "centring a smooth").summed_over().vectors[0][0]
    return sums / sums.sum()  # since the cardinal splines add up to 1


def _orthogonal(given: Arguments, degree: int, x: Column) -> Expansion:
    """Return poly()'s orthogonal basis by Stieltjes' procedure: a pass for each degree, and no inexact high power."""
    sums = x.rows.sums({"n": x.frequency, "total": x.frequency * x.value}, "fitting a polynomial's basis")
    centre, norms, shifts = sums["total"] / sums["n"], [math.sqrt(sums["n"])], []
    centred = x.value - centre
    shifts.append(x.rows.sums({"total": x.frequency * centred}, "fitting a polynomial's basis")["total"] / sums["n"])
    for _ in range(degree):
        *_, last, unscaled = orthogonal_polynomials(centred, shifts, [*norms, 1.0])
        square = x.frequency * unscaled**2
        terms = {"square": square, "moment": square * centred, "size": x.frequency * (centred * last) ** 2}
        sums = x.rows.sums(terms, "fitting a polynomial's basis")
        if not sums["square"] > _LEAST_SHARE_LEFT**2 * sums["size"]:
            raise given.fault(f"too few distinct values for that degree. Lower it to {len(norms) - 1} or less.")
        norms.append(math.sqrt(sums["square"]))
        shifts.append(sums["moment"] / sums["square"])
    return Expansion("poly", degree, centre=centre, shifts=tuple(shifts[:-1]), norms=tuple(norms))


def _hmisc_knots(given: Arguments, count: int, x: Column) -> list[float]:
    """Return rcs()'s default knots, as in Hmisc's rcspline.eval. Where that would warn and retry, ask for knots."""
    _need_quantiles(given, x, "rcs(x, c(20, 35, 50, 65))")
    outer = 0.1 if count == 3 else 0.05 if count <= 6 else 0.025
    common = np.unique(x.quantiles(np.linspace(0, 1, 41)))  # This has every value that 5% of the rows share.
    if len(common) <= 2 * (count + 2) and count_groups(x.rows, {"v": x.value}, "counting values") <= count + 2:
        knots = np.sort(x.rows.aggregate({}, {"grp": x.value}, "listing values")["grp"])[1:-1]
    else:
        ends, between = _beside_tied_ends(x, common)
        knots = np.r_[
            _spread_knots(between, count - len(ends), outer, between.low > x.low, between.high < x.high), ends
        ]
    if len(np.unique(knots)) < 3:
        raise given.fault("too few distinct values to place 3 knots. Give the knots, or use the variable as a factor.")
    return np.unique(knots).tolist()


def _beside_tied_ends(x: Column, common: Array) -> tuple[list[float], Column]:
    """Return a knot next to each heavily tied end value of `x`, and `x` on the rows between those knots.

    There are no such knots if an inner value is heavily tied too. `common` includes every value that may be.
    """
    tallies = {f"v{place}": x.frequency * indicator(x.value.equals(value)) for place, value in enumerate(common)}
    first, *_, last = counts = np.array(list(x.rows.sums(tallies, "counting ties").values()))
    is_tied, ends, between = counts / x.count >= _TIED_SHARE, [], x
    if is_tied[0] and not is_tied[1:-1].any():
        ends.append(float(x.ranked([first + 1])[0]))
        between = replace(between, rows=between.rows.where(x.value > ends[-1]), low=ends[-1])
    if is_tied[-1] and not is_tied[1:-1].any():
        ends.append(float(x.ranked([x.count - last])[0]))
        between = replace(between, rows=between.rows.where(x.value < ends[-1]), high=ends[-1])
    return ends, between


def _spread_knots(x: Column, count: int, outer: float, has_first: bool, has_last: bool) -> Array:
    """Return `count` knots at even quantiles from `outer` to 1 - `outer`, with Hmisc's rules for few rows or knots.

    `has_first` and `has_last` say that a tied value has already placed a knot at that end.
    """
    if x.count <= _KEPT_OUTSIDE:
        return np.zeros(0)
    if count == 1:
        return x.quantiles([0.5])
    knots = x.quantiles(np.linspace(0.5 if count == 2 else outer, 1 - outer, count))
    if x.count < _SMALL_SAMPLE:
        first, last = x.ranked([_KEPT_OUTSIDE, x.count + 1 - _KEPT_OUTSIDE])
        knots[0], knots[-1] = knots[0] if has_first else first, knots[-1] if has_last else last
    return knots
