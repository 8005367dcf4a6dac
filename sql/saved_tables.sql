-- The tables that hold saved models. The remark on each table and column becomes its comment in the database.

-- One row for each model saved by sqlglm
CREATE TABLE sqlglm_models (
    model VARCHAR, -- The name under which the model was saved
    formula VARCHAR, -- The response and the terms, as R writes them
    family VARCHAR, -- The distribution of the response, or cpm for a cumulative probability model
    link VARCHAR, -- The function that turns the mean into the linear predictor
    method VARCHAR, -- How the model was fitted
    source VARCHAR, -- The table or file that was fitted
    saved_at TIMESTAMP, -- The time of the save, in UTC
    n_obs DOUBLE, -- The rows used, each counted as often as its frequency
    n_dropped BIGINT, -- The rows left out for a missing value
    df_residual DOUBLE, -- The rows used, less the coefficients estimated
    deviance DOUBLE, -- The lack of fit; lower is better
    null_deviance DOUBLE, -- The deviance with no predictors
    log_likelihood DOUBLE, -- Of the fitted model
    aic DOUBLE, -- Akaike's criterion; lower is better, among models of the same rows
    bic DOUBLE, -- The Bayesian criterion, which favours smaller models than aic does
    dispersion DOUBLE, -- The multiplier of the variance; 1 where the family fixes it
    converged BOOLEAN, -- If false, do not trust the estimates
    iterations INTEGER, -- Steps taken on all the rows
    passes INTEGER, -- Passes over every row, in the database or over a copy in memory
    aic_representatives DOUBLE, -- aic as the representatives give it
    bic_representatives DOUBLE, -- bic as the representatives give it
    distance_from_mle DOUBLE, -- How far an approximate fit may be from the exact one, in standard errors
    alpha DOUBLE, -- The negative binomial's overdispersion: variance = mean + alpha * mean^2
    alpha_std_error DOUBLE, -- Its standard error, where it was estimated
    n_sample BIGINT, -- The rows drawn for a subsample
    sampling_variance_share DOUBLE, -- The share of a subsample's variance that is due to sampling
    n_levels BIGINT, -- The outcome levels of a cumulative probability model
    format_version INTEGER, -- The version of the saved format
    specification VARCHAR, -- For sqlglm.load: the model as JSON
    covariance DOUBLE[], -- For sqlglm.load: the covariance of the centred coefficients, row by row
    route VARCHAR, -- How the rows were read: fetched whole, exact representatives, SQL, kept batches, streamed batches or kept representatives
    route_reason VARCHAR -- Why they were read in that way
);

-- One row for each term of each model
CREATE TABLE sqlglm_coefficients (
    model VARCHAR, -- The model's name in sqlglm_models
    term VARCHAR, -- A column, a level such as carrier[AA], or an interaction
    estimate DOUBLE, -- The coefficient, on the scale of the link; NULL if aliased
    std_error DOUBLE, -- Its standard error
    statistic DOUBLE, -- The estimate over its standard error
    p_value DOUBLE, -- Two-sided, for a true coefficient of zero
    conf_low DOUBLE, -- The lower end of the 95% interval
    conf_high DOUBLE, -- The upper end of the 95% interval
    note VARCHAR, -- NULL if all is well; otherwise aliased, separated, not converged, no variance or approximate
    position INTEGER, -- The order of the rows within the model
    group_value VARCHAR -- The group, in a model that was fitted by group
);

-- The points that stood for blocks of rows in a fit
CREATE TABLE sqlglm_representatives (
    model VARCHAR, -- The model's name in sqlglm_models
    block BIGINT, -- The block of the partition; negative for small blocks that a site pooled
    n DOUBLE, -- The total weight of the rows that the point stands for
    y DOUBLE, -- The point's response
    eta DOUBLE, -- The point's linear predictor
    predictors DOUBLE[], -- The point's value for each term, in the order of the coefficients
    delta_ratio DOUBLE, -- Its distance from the block's mean, over the block's radius
    position INTEGER -- The order of the rows within the model
);

-- The models that a selection tried
CREATE TABLE sqlglm_candidates (
    model VARCHAR, -- The chosen model's name in sqlglm_models
    step BIGINT, -- The step of the search
    formula VARCHAR, -- The candidate's terms
    link VARCHAR, -- The candidate's link
    parameters BIGINT, -- How many parameters it has
    log_likelihood DOUBLE, -- Of the candidate
    aic DOUBLE, -- Akaike's criterion; lower is better
    bic DOUBLE, -- The Bayesian criterion; lower is better
    cv DOUBLE, -- The cross-validated loss; lower is better
    exact BOOLEAN, -- False where the figures are forecast, or come from representatives
    chosen BOOLEAN, -- True for the model that was saved
    note VARCHAR, -- Why the candidate failed, or why its figures are in doubt
    position INTEGER -- The order of the rows within the model
);

-- The intercepts of each cumulative probability model: one for every outcome level but the last
CREATE TABLE sqlglm_intercepts (
    model VARCHAR, -- The model's name in sqlglm_models
    y DOUBLE, -- The outcome level as a number; days or seconds since 1970 for a date or time
    label VARCHAR, -- The level of an ENUM outcome
    alpha DOUBLE, -- The link of P(outcome <= y) where every predictor is zero
    std_error DOUBLE, -- Its standard error
    centred_alpha DOUBLE, -- For sqlglm.load: alpha at the predictors' centres
    variance DOUBLE, -- For sqlglm.load: the variance of centred_alpha
    excess DOUBLE, -- For sqlglm.load: the intercept's own information, less its couplings
    coupling DOUBLE, -- For sqlglm.load: the information shared with the next intercept
    covariances DOUBLE[], -- For sqlglm.load: with the coefficients, at some levels only
    position INTEGER -- The order of the rows within the model
);
