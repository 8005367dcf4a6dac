"""Fit the papers' delay model to real flights in SQL, and save it. Run: python -m examples.demo"""

import sqlglm
from examples.flights_data import DELAY_MODEL, load_flights

with sqlglm.connect("flights.duckdb") as con:
    load_flights(con)
    con.table("flights").write_csv("flights.csv")
    call = f"SELECT * FROM rasmr_fit('flights', '{DELAY_MODEL}', name := 'delay')"
    print(call, end="\n\n")
    con.execute(call).fetchall()
    print(sqlglm.load(con, "delay"))
    print("\nSaved in flights.duckdb, with the rows in flights.csv too. Any DuckDB client can now run:\n")
    scored = "SELECT carrier, dow, dep_block, distance, prediction FROM delay_predict('flights') LIMIT 3"
    print(scored)
    con.sql(scored).show()
