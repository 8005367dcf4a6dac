-- The table functions. sqlglm/interfaces/table_functions/macros.py fills in the catalogue in which they are created,
-- and their named arguments, so that SQL has every option that Python has. It also writes a macro for each estimator.

-- Runs an estimator or an analysis in Python, and returns its rows as JSON. Every other table function calls this one.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_call(function, source, formula, options) AS TABLE
WITH sqlglm_caller AS MATERIALIZED (SELECT ${home}sqlglm_may_differ() AS thorough),
sqlglm_reply AS MATERIALIZED (
    SELECT sqlglm_run(to_json({
        'database': $database,
        'connection': current_connection_id(),
        'statement': $statement,
        'function': function,
        'source': source,
        'formula': formula,
        'options': options,
        'context': {
            'database': current_database(),
            'schema': current_schema(),
            'search_path': current_setting('search_path'),
            -- The session's settings that can change a query's or a view's values, which a count of rows would not show
            'settings': (
                SELECT json_group_object(s.name, s.value) FROM duckdb_settings() AS s
                WHERE s.name IN ('TimeZone', 'Calendar', 'integer_division', 'ieee_floating_point_ops')
            ),
            'file': ${home}sqlglm_is_file(source),
            'thorough': (FROM sqlglm_caller),
            -- The first and last parts are NULL. They tell Python when DuckDB starts and ends binding the source, so
            -- that a model which only the source reads is not counted as used (see storage/replaced_models.py).
            'fingerprint': concat(
                (FROM range(sqlglm_mark_source($statement, true))),
                ${home}sqlglm_fingerprint(source, (FROM sqlglm_caller)),
                (FROM range(sqlglm_mark_source($statement, false)))
            )
        }
    })) AS reply
)
SELECT CASE WHEN (reply ->> 'error') IS NULL THEN reply -> 'rows' ELSE error(reply ->> 'error') END AS result
-- `repeat` gives one row. DuckDB checks each new macro up to the first table that depends on an argument, so with it
-- first, the many macros that call this one are quick to create.
FROM repeat(source, 1), sqlglm_reply;

-- A row for each term of the model that an estimator returns.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_terms(function, source, formula, options) AS TABLE
SELECT unnest(from_json(result, $term_columns), recursive := true)
FROM ${home}sqlglm_call(function, source, formula, options);

-- A row for each term of an estimator's model, with group_value as the first column only if "by" is given.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_terms_by(function, source, formula, options, "by") AS TABLE
SELECT COLUMNS(lambda sqlglm_name: sqlglm_name <> 'group_value' OR "by" IS NOT NULL) FROM (
    SELECT unnest(from_json(result, $grouped_columns), recursive := true)
    FROM ${home}sqlglm_call(function, source, formula, options)
);

-- A row for each fold of a cross-validation.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_folds(function, source, formula, options) AS TABLE
SELECT unnest(from_json(result, '[{"fold": "VARCHAR", "n_obs": "DOUBLE", "loss": "DOUBLE"}]'), recursive := true)
FROM ${home}sqlglm_call(function, source, formula, options);

-- A row for each part that represent has made or kept. The representatives themselves are in its table or its file.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_parts(function, source, formula, options) AS TABLE
SELECT unnest(from_json(result, $part_columns), recursive := true)
FROM ${home}sqlglm_call(function, source, formula, options);

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_describe(source, $describe_parameters) AS TABLE
SELECT unnest(from_json(result, $description_columns), recursive := true)
FROM ${home}sqlglm_call('describe', source, NULL, $describe_options);

-- The functions of saved models. macros.py writes the others, such as sqlglm_evaluate, from interfaces/follow_ups.py.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_update(model, formula := NULL, source := NULL, $update_parameters) AS TABLE
SELECT * EXCLUDE (group_value), group_value
FROM ${home}sqlglm_terms_by('update', source, formula, struct_insert($update_options, model := model), true);

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_compare(models, source := NULL) AS TABLE
SELECT unnest(from_json(result, $comparison_columns), recursive := true)
FROM ${home}sqlglm_call('compare', source, NULL, struct_pack(models := models));

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_drop(model) AS TABLE
SELECT result ->> '$$[0].dropped' AS dropped FROM ${home}sqlglm_call('drop', NULL, NULL, struct_pack(model := model));

-- sqlglm_augment and sqlglm_predict add columns to a source's own. A table function's columns are fixed, so these two
-- write their rows to the table `save_as`, and return its name and its count of rows.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_augment(model, source := NULL, save_as := NULL, $augment_parameters) AS TABLE
SELECT unnest(from_json(result, '[{"saved_as": "VARCHAR", "n_rows": "BIGINT"}]'), recursive := true)
FROM ${home}sqlglm_call('augment', source, NULL, struct_insert($augment_options, model := model, save_as := save_as));

CREATE OR REPLACE $temporary MACRO ${home}sqlglm_predict(model, source, save_as := NULL, $predict_parameters) AS TABLE
SELECT unnest(from_json(result, '[{"saved_as": "VARCHAR", "n_rows": "BIGINT"}]'), recursive := true)
FROM ${home}sqlglm_call('predict', source, NULL, struct_insert($predict_options, model := model, save_as := save_as));

-- The text of summary(), with any warnings, which a remote client has no other way to see.
CREATE OR REPLACE $temporary MACRO ${home}sqlglm_summary(model) AS TABLE
SELECT unnest(from_json(result, '[{"line": "VARCHAR"}]'), recursive := true)
FROM ${home}sqlglm_call('summary', NULL, NULL, struct_pack(model := model));
