-- A table function does its work on a second connection. These macros let that connection prove that it sees
-- the rows that the caller sees. sqlglm/interfaces/table_functions/macros.py fills in their placeholders.
-- `home` is the prefix of the catalogue in which they are created, and is empty where they are temporary.

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_is_query(source) AS
    regexp_matches(source, $query) AND NOT regexp_matches(source, $file_name);

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_is_file(source) AS
    NOT ${home}sqlglm_is_query(source) AND (regexp_matches(source, $file_name) OR regexp_matches(source, '^[^"]*[/\\]'));

-- The text of the running query, or '' if there is none. A Python relation is bound while no query runs. DuckDB's
-- current_query() then fails, and current_query_id() is the largest UBIGINT.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_running_query() AS
    CASE WHEN current_query_id() < 18446744073709551615 THEN current_query() ELSE '' END;

-- The rows of a source. Both connections see a file alike, so one constant row stands in for it, and it is not read.
-- query() runs while a call is being bound, so this is also the one place that can refuse a call stored as a view.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_rows(source) AS TABLE
FROM query(CASE
    WHEN $refuses_views AND regexp_matches(${home}sqlglm_running_query(), $makes_view) THEN error($no_view)
    WHEN source IS NULL OR ${home}sqlglm_is_file(source) THEN 'SELECT 1'
    WHEN ${home}sqlglm_is_query(source) THEN source
    ELSE 'FROM query_table(' || chr(39) || replace(source, chr(39), chr(39) || chr(39)) || chr(39) || ')'
END);

-- Whether the two connections could see different rows even where their counts agree: a WITH clause or a temporary
-- object may hide a table, a variable may be set, or some transaction may hold an uncommitted change.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_may_differ() AS
    regexp_matches(regexp_replace(current_query(), $quoted_query, '', 'g'), '(?i)\bwith\b')
    OR EXISTS (FROM duckdb_tables() WHERE temporary)
    OR EXISTS (FROM duckdb_views() WHERE temporary AND NOT internal)
    OR EXISTS (FROM duckdb_variables())
    OR EXISTS (FROM duckdb_memory() WHERE tag = 'TRANSACTION' AND memory_usage_bytes + temporary_storage_bytes > 0);

-- A text that two connections can compare: a source's columns, its count of rows and, if `thorough`, a checksum.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_fingerprint(source, thorough) AS concat(
    (SELECT typeof(sqlglm_row) FROM ${home}sqlglm_rows(source) AS sqlglm_row LIMIT 1),
    (SELECT count(*) FROM ${home}sqlglm_rows(source)),
    ':',
    (SELECT sum(hash(sqlglm_row)) FROM ${home}sqlglm_rows(source) AS sqlglm_row, (SELECT 1 WHERE thorough))
);
