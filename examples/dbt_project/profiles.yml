late_flights:
  target: local
  outputs:
    local:
      type: duckdb
      path: flights.duckdb
      threads: 2
      plugins:
        - module: sqlglm.dbt
