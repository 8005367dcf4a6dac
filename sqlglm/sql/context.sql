-- A table function does its work on a second connection. These macros let that connection prove that it sees
-- the rows that the caller sees.

-- Files are the same to both. An empty stand-in spares DuckDB from parsing them.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_is_file(source) AS
    regexp_matches(source, '(?i)\.(parquet|parq|pq|csv|tsv|txt|tab|xlsx|xlsm|json|jsonl|ndjson|arrows?|feather|ipc|dta|z?sav|por|sas7bdat|xpt|zip)(\.gz|\.zst|\.bz2)?$|\.(xls[xm]|zip)#|^[^"]*[/\\]');

CREATE OR REPLACE TEMPORARY MACRO sqlglm_rows(source) AS TABLE
FROM query_table(CASE WHEN NOT sqlglm_is_file(source) THEN source ELSE 'information_schema.character_sets' END);

-- Whether the two could differ with the count of rows the same: a WITH clause or something temporary may hide a
-- table, or some transaction holds an uncommitted change.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_may_differ() AS
    regexp_matches(current_query(), '(?i)\bwith\b')
    OR EXISTS (FROM duckdb_tables() WHERE temporary)
    OR EXISTS (FROM duckdb_views() WHERE temporary AND NOT internal)
    OR EXISTS (FROM duckdb_variables())
    OR EXISTS (FROM duckdb_memory() WHERE tag = 'TRANSACTION' AND memory_usage_bytes + temporary_storage_bytes > 0);

-- The columns, the count of rows and, if `thorough`, a checksum of them.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_fingerprint(source, thorough) AS concat(
    (SELECT typeof(sqlglm_row) FROM sqlglm_rows(source) AS sqlglm_row LIMIT 1),
    (SELECT count(*) FROM sqlglm_rows(source)),
    ':',
    (SELECT sum(hash(sqlglm_row)) FROM sqlglm_rows(source) AS sqlglm_row, (SELECT 1 WHERE thorough))
);
