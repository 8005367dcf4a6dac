-- The table functions. sqlglm.register creates them as temporary macros, after those of context.sql.
-- It fills in their named arguments from sqlglm/options.py, so that SQL has every option that Python has.

-- Runs a Python estimator, and returns its rows as JSON.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_call(function, source, formula, options) AS TABLE
WITH sqlglm_caller AS MATERIALIZED (SELECT sqlglm_may_differ() AS thorough),
sqlglm_reply AS MATERIALIZED (
    SELECT sqlglm_run(to_json({
        'connection': $connection,
        'function': function,
        'source': source,
        'formula': formula,
        'options': options,
        'context': {
            'database': current_database(),
            'schema': current_schema(),
            'search_path': current_setting('search_path'),
            'time_zone': (SELECT s.value FROM duckdb_settings() AS s WHERE s.name = 'TimeZone'),
            'file': sqlglm_is_file(source),
            'thorough': (FROM sqlglm_caller),
            'fingerprint': sqlglm_fingerprint(source, (FROM sqlglm_caller))
        }
    })) AS reply
)
SELECT CASE WHEN (reply ->> 'error') IS NULL THEN reply -> 'rows' ELSE error(reply ->> 'error') END AS result
FROM sqlglm_reply;

-- A row for each term of the model that an estimator returns.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_terms(function, source, formula, options) AS TABLE
SELECT unnest(from_json(result, $term_columns), recursive := true)
FROM sqlglm_call(function, source, formula, options);

-- Its first column is group_value if, and only if, it is given "by".
CREATE OR REPLACE TEMPORARY MACRO sqlglm_terms_by(function, source, formula, options, "by") AS TABLE
SELECT COLUMNS(lambda sqlglm_name: sqlglm_name <> 'group_value' OR "by" IS NOT NULL) FROM (
    SELECT unnest(from_json(result, $grouped_columns), recursive := true)
    FROM sqlglm_call(function, source, formula, options)
);

CREATE OR REPLACE TEMPORARY MACRO rasmr_fit(source, formula := NULL, $fit_parameters) AS TABLE
FROM sqlglm_terms_by('fit', source, formula, $fit_options, "by");

CREATE OR REPLACE TEMPORARY MACRO subsample_fit(source, formula := NULL, $subsample_parameters) AS TABLE
FROM sqlglm_terms('subsample', source, formula, $subsample_options);

CREATE OR REPLACE TEMPORARY MACRO cpm_fit(source, formula := NULL, $cpm_parameters) AS TABLE
FROM sqlglm_terms_by('cpm', source, formula, $cpm_options, "by");

CREATE OR REPLACE TEMPORARY MACRO rasmr_select_link(source, formula := NULL, $select_link_parameters) AS TABLE
FROM sqlglm_terms('select_link', source, formula, $select_link_options);

CREATE OR REPLACE TEMPORARY MACRO rasmr_select_terms(source, formula := NULL, $select_terms_parameters) AS TABLE
FROM sqlglm_terms('select_terms', source, formula, $select_terms_options);

CREATE OR REPLACE TEMPORARY MACRO rasmr_cv(source, formula := NULL, $cross_validate_parameters) AS TABLE
SELECT unnest(from_json(result, '[{"fold": "VARCHAR", "n_obs": "DOUBLE", "loss": "DOUBLE"}]'), recursive := true)
FROM sqlglm_call('cross_validate', source, formula, $cross_validate_options);

CREATE OR REPLACE TEMPORARY MACRO sqlglm_describe(source, $describe_parameters) AS TABLE
SELECT unnest(from_json(result, $description_columns), recursive := true)
FROM sqlglm_call('describe', source, NULL, $describe_options);

-- On saved models. Each of sqlglm/follow_ups.py has a macro too, such as sqlglm_evaluate, which is written from there.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_update(model, formula := NULL, source := NULL, $update_parameters) AS TABLE
SELECT * EXCLUDE (group_value), group_value
FROM sqlglm_terms_by('update', source, formula, struct_insert($update_options, model := model), true);

CREATE OR REPLACE TEMPORARY MACRO sqlglm_compare(models, source := NULL) AS TABLE
SELECT unnest(from_json(result, $comparison_columns), recursive := true)
FROM sqlglm_call('compare', source, NULL, struct_pack(models := models));

CREATE OR REPLACE TEMPORARY MACRO sqlglm_drop(model) AS TABLE
SELECT result ->> '$$[0].dropped' AS dropped FROM sqlglm_call('drop', NULL, NULL, struct_pack(model := model));

-- These two give every row of a source, with its own columns. A table function cannot, so they write a new table.
CREATE OR REPLACE TEMPORARY MACRO sqlglm_augment(model, source := NULL, save_as := NULL, $augment_parameters) AS TABLE
SELECT unnest(from_json(result, '[{"saved_as": "VARCHAR", "n_rows": "BIGINT"}]'), recursive := true)
FROM sqlglm_call('augment', source, NULL, struct_insert($augment_options, model := model, save_as := save_as));

CREATE OR REPLACE TEMPORARY MACRO sqlglm_predict(model, source, save_as := NULL, $predict_parameters) AS TABLE
SELECT unnest(from_json(result, '[{"saved_as": "VARCHAR", "n_rows": "BIGINT"}]'), recursive := true)
FROM sqlglm_call('predict', source, NULL, struct_insert($predict_options, model := model, save_as := save_as));
