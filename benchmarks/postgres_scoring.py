"""PostgreSQL's saved function beside the same expression inline. Run: python -m benchmarks.postgres_scoring"""

from functools import partial

import psycopg

import sqlglm
from benchmarks.harness import measure, print_header, print_machine, print_row
from examples.local_postgres import postgres_server

ROUNDS = 3
TABLE = """CREATE TABLE t AS SELECT *, CAST(random() < 1 / (1 + exp(1 - x)) AS INT) AS y, ceil(5 * random()) AS grade
    FROM (SELECT i, random() AS x, 1 + random() AS z, 'plan ' || floor(5 * random() ^ 2) AS plan,
        'city ' || floor(60 * random() ^ 2) AS city, DATE '2024-01-01' + i % 366 AS day
    FROM generate_series(1, 1000000) AS i) AS r"""
MODELS = {
    "logit, 2 numbers and 5 levels": partial(sqlglm.fit, formula="y ~ x + z + plan"),
    "logit, 60 levels and a month": partial(sqlglm.fit, formula="y ~ x * plan + log(z) + city + C(month(day))"),
    "probit": partial(sqlglm.fit, formula="y ~ x + z + plan", link="probit"),
    "five-level ordinal": partial(sqlglm.cpm, formula="grade ~ x + z + plan"),
}


def main() -> None:
    print_machine("psycopg")
    print_header("model", "function, seconds", "inline, seconds", "times faster the function is")
    with postgres_server() as address, psycopg.connect(address, autocommit=True) as con:
        con.execute(TABLE)
        con.execute("VACUUM ANALYZE t")
        for label, fit in MODELS.items():
            model = fit(con, "t", where="i <= 20000", name="m", progress=False)
            queries = [f"SELECT sum({score}) FROM t" for score in ("m_predict(t)", model.to_sql("postgres"))]
            rounds = [[measure(partial(con.execute, query)).seconds for query in queries] for _ in range(ROUNDS)]
            function, inline = map(min, zip(*rounds, strict=True))
            print_row([label, f"{function:.2f}", f"{inline:.2f}", f"{inline / function:.2f}"])


if __name__ == "__main__":
    main()
