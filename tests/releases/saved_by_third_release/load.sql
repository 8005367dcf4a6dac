COPY sqlglm_absorbed FROM 'sqlglm_absorbed.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_candidates FROM 'sqlglm_candidates.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_coefficients FROM 'sqlglm_coefficients.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_groups FROM 'sqlglm_groups.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_intercepts FROM 'sqlglm_intercepts.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_models FROM 'sqlglm_models.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_paths FROM 'sqlglm_paths.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
COPY sqlglm_representatives FROM 'sqlglm_representatives.csv' (FORMAT 'csv', allow_quoted_nulls false, quote '"', delimiter ',', header 1);
