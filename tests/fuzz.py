"""Random text through the formula and partition parsers. Run: python -m tests.fuzz --minutes 10"""

import argparse
import functools
import itertools
import random
import time

import duckdb

from sqlglm import SqlglmError
from sqlglm.algebra import ONE, column
from sqlglm.engines.base import ColumnType
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.estimators.data.constants import Resolver
from sqlglm.estimators.data.expansions import expand
from sqlglm.estimators.data.fixed import Fixed
from sqlglm.formula.parser import parse_formula
from sqlglm.formula.partition import parse_partition
from sqlglm.formula.terms import Names
from sqlglm.passes.codes import Input
from sqlglm.passes.order.quantiles import Column
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import Rows
from sqlglm.translation.fields import raw_sql

KINDS = {"y": "float", "x": "float", "k": "integer", "g": "text", "a b": "date", "x.1": "float", "order": "boolean"}
COLUMNS = {name: ColumnType(kind) for name, kind in KINDS.items()}
FORMULAS = [
    "y ~ x * g + C ( k , ref = 2 ) - 1",
    "cbind ( y , k ) ~ ( x + g + `a b` ) ^ 2 | k",
    "log ( y ) ~ . - order + offset ( log ( x.1 ) )",
    "y ~ I ( CASE WHEN x > 0 AND g = 'a' THEN - x ^ 2 ELSE k // 2 END ) / g %in% k",
    "y ~ ns ( x , df = 4 , Boundary.knots = c ( - 1 , 2 ^ 2 ) ) * poly ( k , 2 , raw = T ) + rcs ( x.1 , 3 : 6 )",
    "y ~ cut ( x , quantile ( x , seq ( 0 , 1 , by = .5 ) ) , labels = c ( 'a' , \"b\" ) ) + bs ( scale ( x ) , 5 )",
    'y ~ I ( ! k %in% c ( 1L , NA ) | - x %% 2 == 1 & g != "b" ) + as.integer ( k %/% mean ( x ) )',
    "y ~ relevel ( factor ( k , levels = 3 : 1 ) , ref = 2 ) + C ( interaction ( g , k ) , contr.sum ) + is.na ( x )",
    "y ~ ifelse ( x < 1 & k > 2 , pmin ( x , 1 ) , sqrt ( x :: DOUBLE ) ) : order",
]
PARTITIONS = [
    "g + kmeans ( 4 , x , k )",
    "quantiles ( 3 ) + round ( x , 1 )",
    "correlation_quantiles ( 9 , x.1 ) + `a b`",
]
PIECES = [
    *" ".join(FORMULAS + PARTITIONS).split(),
    *"\"'`[]{};\\$?@#!%\0\n\té²٣😀",
    *[
        "**",
        "||",
        "--",
        "/*",
        "->",
        "SELECT",
        "FROM",
        "NULL",
        "1e999",
        "9" * 5_000,
        "0",
        '""',
        "``",
        "lambda",
        "factor",
    ],
]


@functools.cache
def some_numbers():
    reads, inputs = {"x": "range / 10"}, {"x": Input("x", "x")}
    rows = Rows(DuckDBEngine(duckdb.connect()), Monitor(), "range(-20, 91)", (), reads, inputs, 111)
    return Column(rows, column("x"), ONE, -2.0, 9.0)


def mutated(texts, rng):
    words = rng.choice(texts).split()
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        start = rng.randrange(len(words) + 1)
        stop = start + rng.choice([0, 1, 1, 3])
        words[start:stop] = rng.choice([[], [rng.choice(PIECES)], words[start:stop] * rng.choice([2, 2, 150])])
    return rng.choice([" ", " ", " ", ""]).join(words)


def try_parsers(seed):
    """Whether this seed's text was accepted. Any error but SqlglmError comes out."""
    rng, names = random.Random(seed), Names(COLUMNS, ["g", "order"])
    text = mutated(FORMULAS if seed % 4 else PARTITIONS, rng)
    try:
        if seed % 4:
            formula = parse_formula(text, names)
            resolver = Resolver(names, COLUMNS, lambda _: some_numbers(), lambda _: ("a", "b"), Fixed())
            variables = list(map(resolver.variable, [*formula.response, *formula.predictors, *formula.offsets]))
            for variable in variables:
                if variable.shape is not None:
                    expand(variable.shape, some_numbers(), False).columns(column("x"))
        else:
            variables = [variable for split in parse_partition(text, names) for variable in split.variables]
        for variable in variables:
            raw_sql(variable, COLUMNS, "UTC")
    except SqlglmError:
        return False
    except Exception as error:
        error.add_note(f"Seed {seed}: {text[:300]!r}")
        raise
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    end = time.monotonic() + 60 * parser.parse_args().minutes
    results = [try_parsers(seed) for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count())]
    print(f"{len(results):,} texts, of which {sum(results):,} were accepted. No other error came out.")


if __name__ == "__main__":
    main()
