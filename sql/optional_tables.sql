-- The tables for saved analyses, and for the results that only some kinds of model have. Each is created when it is
-- first needed. As in saved_tables.sql, the remark on each table and column becomes its comment in the database.

-- How well each model predicts
CREATE TABLE sqlglm_evaluations (
    model VARCHAR, -- The model's name in sqlglm_models
    source VARCHAR, -- The rows that were scored, with any condition on them
    group_column VARCHAR, -- By which the rows were grouped; NULL for all of them together
    group_value VARCHAR, -- The group
    n_obs DOUBLE, -- The rows scored
    mean_deviance DOUBLE, -- The lack of fit of an average row; lower is better
    rmse DOUBLE, -- The root of the mean squared error
    mae DOUBLE, -- The mean absolute error
    r_squared DOUBLE, -- The share of the response's variance that the predictions explain
    auc DOUBLE, -- The chance that an event is ranked above another row
    log_loss DOUBLE, -- Minus the mean logarithm of the probability given to what happened
    brier DOUBLE, -- The mean squared error of the probability
    ks DOUBLE, -- The widest gap between the shares of events and of other rows under one cut-off
    gini DOUBLE, -- Twice auc, less 1; for counts and amounts, twice the area between the Lorenz curve and the diagonal
    accuracy DOUBLE, -- The share of the rows whose likeliest outcome is their own
    position INTEGER, -- The order of the rows within one evaluation
    mean_prediction DOUBLE, -- Over the rows
    mean_response DOUBLE -- Over the rows
);

-- The responses in bins of rows, from the highest predictions down
CREATE TABLE sqlglm_lift (
    model VARCHAR, -- The model's name in sqlglm_models
    source VARCHAR, -- The rows that were scored, with any condition on them
    bin BIGINT, -- 1 has the highest predictions
    n_obs DOUBLE, -- The rows in the bin
    mean_prediction DOUBLE, -- Over the bin
    mean_response DOUBLE, -- Over the bin
    cumulative_share DOUBLE, -- Of the whole response, in this bin and those above it
    lift DOUBLE, -- The bin's mean response over that of all the rows
    cumulative_rows DOUBLE, -- The share of the rows in this bin and those above it
    position INTEGER, -- The order of the rows within one table of lift
    exposure DOUBLE -- The bin's, in a model that has one. The means are then rates, and the shares are of exposure.
);

-- The average marginal effects of each model
CREATE TABLE sqlglm_effects (
    model VARCHAR, -- The model's name in sqlglm_models
    outcome VARCHAR, -- Whose probability changes; NULL where the mean does
    term VARCHAR, -- The variable, with the level if it is a factor
    variable VARCHAR, -- A column of the source, or an expression
    level VARCHAR, -- NULL for the slope in a number
    reference VARCHAR, -- The level that it is compared with
    estimate DOUBLE, -- The average change in the prediction: for one more unit, or from the reference to the level
    std_error DOUBLE, -- Its standard error
    statistic DOUBLE, -- The estimate over its standard error
    p_value DOUBLE, -- Two-sided, for a true effect of zero
    conf_low DOUBLE, -- The lower end of the interval
    conf_high DOUBLE, -- The upper end of the interval
    position INTEGER, -- The order of the rows within the model
    group_value VARCHAR, -- The group, where there is a result for each
    group_column VARCHAR, -- Within whose values the averages were taken
    rows_where VARCHAR -- The condition on the rows that were averaged over
);

-- A test of each term of each model
CREATE TABLE sqlglm_anova (
    model VARCHAR, -- The model's name in sqlglm_models
    type VARCHAR, -- drop, sequential, II or wald
    term VARCHAR, -- A variable or an interaction, with all its columns
    df BIGINT, -- How many coefficients are tested
    statistic DOUBLE, -- Chi-square, or F where the dispersion is estimated
    p_value DOUBLE, -- For the term having no effect
    position INTEGER, -- The order of the rows within one analysis
    group_value VARCHAR -- The group, in a model that was fitted by group
);

-- The figures of each group of a model that was fitted by group. Its terms are in sqlglm_coefficients.
CREATE TABLE sqlglm_groups (
    model VARCHAR, -- The model's name in sqlglm_models
    group_value VARCHAR, -- The group
    n_obs DOUBLE, -- Its rows
    df_residual DOUBLE, -- Its rows, less the coefficients estimated
    deviance DOUBLE, -- The lack of fit; NULL if the family has none, or the group could not be fitted
    null_deviance DOUBLE, -- The deviance with no predictors
    log_likelihood DOUBLE, -- Of the group's model
    aic DOUBLE, -- Akaike's criterion
    bic DOUBLE, -- The Bayesian criterion
    dispersion DOUBLE, -- The multiplier of the variance; 1 where the family fixes it
    converged BOOLEAN, -- If false, do not trust the estimates
    iterations BIGINT, -- Steps taken
    note VARCHAR, -- NULL if all is well; otherwise why there is no fit, or a doubtful one
    coefficients DOUBLE[], -- For sqlglm.load: of the centred columns
    covariance DOUBLE[], -- For sqlglm.load: row by row
    null_vector DOUBLE[], -- For sqlglm.load: the dependence among the aliased columns
    term_notes DOUBLE[], -- For sqlglm.load: a code for each term's note
    position INTEGER -- The order of the rows within the model
);

-- The effect of each level of each absorbed factor
CREATE TABLE sqlglm_absorbed (
    model VARCHAR, -- The model's name in sqlglm_models
    factor VARCHAR, -- The factor, as the formula names it
    level VARCHAR, -- Its value, as text
    estimate DOUBLE, -- What the level adds to the linear predictor; NULL if that is infinite
    n_rows BIGINT, -- The rows that have it
    note VARCHAR, -- reference, one row, no events, only events or separated
    centred DOUBLE, -- For scoring: the effect at the predictors' centres
    checksum BIGINT, -- For scoring: tells this fit's effects from another's
    position INTEGER -- The order of the rows within the model
);

-- The standard deviation of each random effect, and of the residual
CREATE TABLE sqlglm_variances (
    model VARCHAR, -- The model's name in sqlglm_models
    group_name VARCHAR, -- The grouping factor, or Residual
    term VARCHAR, -- The column whose coefficient varies by its levels
    std_dev DOUBLE, -- On the scale of the link
    correlation DOUBLE, -- With the first of the terms that it is correlated with
    correlations DOUBLE[], -- With each of those that come before it
    position INTEGER -- The order of the rows within the model
);

-- The random effects of each level of each grouping factor
CREATE TABLE sqlglm_random_effects (
    model VARCHAR, -- The model's name in sqlglm_models
    group_name VARCHAR, -- The grouping factor
    level VARCHAR, -- Its value, as text
    term VARCHAR, -- The column whose coefficient varies
    estimate DOUBLE, -- What the level adds to that coefficient
    std_error DOUBLE, -- Given the coefficients and the variances
    n_rows BIGINT, -- The rows that have the level
    factor VARCHAR, -- For scoring: the term and the group together
    checksum BIGINT, -- For scoring: tells this fit's effects from another's
    position INTEGER -- The order of the rows within the model
);

-- Each smooth curve
CREATE TABLE sqlglm_smooths (
    model VARCHAR, -- The model's name in sqlglm_models
    term VARCHAR, -- The smooth
    edf DOUBLE, -- Its effective degrees of freedom, which are 1 for a straight line
    statistic DOUBLE, -- A chi-square, or an F where the dispersion is estimated
    p_value DOUBLE, -- Of the hypothesis that the curve is flat
    position INTEGER -- The order of the rows within the model
);

-- The penalties that a cross-validation tried
CREATE TABLE sqlglm_paths (
    model VARCHAR, -- The chosen model's name in sqlglm_models
    penalty DOUBLE, -- glmnet's lambda
    parameters BIGINT, -- The coefficients that are not zero
    deviance DOUBLE, -- On all the rows
    cv DOUBLE, -- The mean loss of the held-out rows, or their AUC
    cv_std_error DOUBLE, -- Its standard error over the folds
    chosen BOOLEAN, -- True for the model that was saved
    coefficients DOUBLE[], -- In the order of the terms
    position INTEGER -- The order of the rows within the model
);
