# Late flights, fitted and scored in dbt. After `make demo`, run this in the folder that holds flights.duckdb:
#   dbt build --project-dir examples/dbt_project --profiles-dir examples/dbt_project
name: late_flights
profile: late_flights
flags:
  send_anonymous_usage_stats: false
models:
  late_flights:
    +materialized: table # a view would fit nothing
