-- Scores a table, view or file with a saved model, in any DuckDB client.
CREATE OR REPLACE MACRO {macro}(sqlglm_source) AS TABLE {query};
