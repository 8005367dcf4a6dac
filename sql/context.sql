-- A table function does its work on a second connection. These macros let that connection prove that it sees
-- the rows that the caller sees. They are created in the catalogue that `home` names.

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_is_query(source) AS
    regexp_matches(source, $query) AND NOT regexp_matches(source, $file_name);

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_is_file(source) AS
    NOT ${home}sqlglm_is_query(source) AND (regexp_matches(source, $file_name) OR regexp_matches(source, '^[^"]*[/\\]'));

-- A relation is bound while no query runs, and DuckDB's current_query() then fails. The id is then the largest UBIGINT.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_running_query() AS
    CASE WHEN current_query_id() < 18446744073709551615 THEN current_query() ELSE '' END;

-- Files are the same to both, so an empty stand-in spares DuckDB from parsing them. This is also where a call is bound,
-- and so the one place that can tell that it is being stored as a view.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_rows(source) AS TABLE
FROM query(CASE
    WHEN $refuses_views AND regexp_matches(${home}sqlglm_running_query(), $makes_view) THEN error($no_view)
    WHEN source IS NULL OR ${home}sqlglm_is_file(source) THEN 'SELECT 1'
    WHEN ${home}sqlglm_is_query(source) THEN source
    ELSE 'FROM query_table(' || chr(39) || replace(source, chr(39), chr(39) || chr(39)) || chr(39) || ')'
END);

-- Whether the two could differ with the count of rows the same: a WITH clause or something temporary may hide a
-- table, or some transaction holds an uncommitted change.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_may_differ() AS
    regexp_matches(regexp_replace(current_query(), $quoted_query, '', 'g'), '(?i)\bwith\b')
    OR EXISTS (FROM duckdb_tables() WHERE temporary)
    OR EXISTS (FROM duckdb_views() WHERE temporary AND NOT internal)
    OR EXISTS (FROM duckdb_variables())
    OR EXISTS (FROM duckdb_memory() WHERE tag = 'TRANSACTION' AND memory_usage_bytes + temporary_storage_bytes > 0);

-- The columns, the count of rows and, if `thorough`, a checksum of them.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_fingerprint(source, thorough) AS concat(
    (SELECT typeof(sqlglm_row) FROM ${home}sqlglm_rows(source) AS sqlglm_row LIMIT 1),
    (SELECT count(*) FROM ${home}sqlglm_rows(source)),
    ':',
    (SELECT sum(hash(sqlglm_row)) FROM ${home}sqlglm_rows(source) AS sqlglm_row, (SELECT 1 WHERE thorough))
);
