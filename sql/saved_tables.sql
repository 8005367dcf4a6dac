-- The tables that hold saved models. docs/saved-tables.md describes each column.

CREATE TABLE IF NOT EXISTS sqlglm_models (
    model VARCHAR NOT NULL,
    formula VARCHAR,
    family VARCHAR,
    link VARCHAR,
    method VARCHAR,
    source VARCHAR,
    saved_at TIMESTAMP DEFAULT make_timestamp(epoch_us(now())),
    n_obs DOUBLE,
    n_dropped BIGINT,
    df_residual DOUBLE,
    deviance DOUBLE,
    null_deviance DOUBLE,
    log_likelihood DOUBLE,
    aic DOUBLE,
    bic DOUBLE,
    dispersion DOUBLE,
    converged BOOLEAN,
    iterations INTEGER,
    passes INTEGER,
    aic_representatives DOUBLE,
    bic_representatives DOUBLE,
    distance_from_mle DOUBLE,
    alpha DOUBLE,
    alpha_std_error DOUBLE,
    n_sample BIGINT,
    sampling_variance_share DOUBLE,
    n_levels BIGINT,
    format_version INTEGER NOT NULL,
    specification VARCHAR,
    covariance DOUBLE[]
);

CREATE TABLE IF NOT EXISTS sqlglm_coefficients (
    model VARCHAR NOT NULL,
    term VARCHAR,
    estimate DOUBLE,
    std_error DOUBLE,
    statistic DOUBLE,
    p_value DOUBLE,
    conf_low DOUBLE,
    conf_high DOUBLE,
    note VARCHAR,
    position INTEGER
);

CREATE TABLE IF NOT EXISTS sqlglm_representatives (
    model VARCHAR NOT NULL,
    block BIGINT,
    n DOUBLE,
    y DOUBLE,
    eta DOUBLE,
    predictors DOUBLE[],
    delta_ratio DOUBLE,
    position INTEGER
);

CREATE TABLE IF NOT EXISTS sqlglm_candidates (
    model VARCHAR NOT NULL,
    step BIGINT,
    formula VARCHAR,
    link VARCHAR,
    parameters BIGINT,
    log_likelihood DOUBLE,
    aic DOUBLE,
    bic DOUBLE,
    cv DOUBLE,
    exact BOOLEAN,
    chosen BOOLEAN,
    note VARCHAR,
    position INTEGER
);

CREATE TABLE IF NOT EXISTS sqlglm_intercepts (
    model VARCHAR NOT NULL,
    y DOUBLE,
    label VARCHAR,
    alpha DOUBLE,
    std_error DOUBLE,
    centred_alpha DOUBLE,
    variance DOUBLE,
    excess DOUBLE,
    coupling DOUBLE,
    covariances DOUBLE[],
    position INTEGER
);
