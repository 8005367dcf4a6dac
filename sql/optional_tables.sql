-- The tables that hold saved analyses. Each is created when it is first needed, as those of saved_tables.sql are.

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
    gini DOUBLE, -- Twice auc, less 1
    position INTEGER -- The order of the rows within one evaluation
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
    position INTEGER -- The order of the rows within one table of lift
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
    position INTEGER -- The order of the rows within the model
);

-- A test of each term of each model
CREATE TABLE sqlglm_anova (
    model VARCHAR, -- The model's name in sqlglm_models
    type VARCHAR, -- drop, sequential or wald
    term VARCHAR, -- A variable or an interaction, with all its columns
    df BIGINT, -- How many coefficients are tested
    statistic DOUBLE, -- Chi-square, or F where the dispersion is estimated
    p_value DOUBLE, -- For the term having no effect
    position INTEGER -- The order of the rows within one analysis
);
