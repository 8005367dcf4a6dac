# The answers of lme4, glmmTMB and mgcv, for tests/estimators/mixed. Run: Rscript tests/r/mixed.R
# It writes the simulated rows to mixed.csv, and the answers to mixed.json.
suppressMessages({library(lme4); library(glmmTMB); library(mgcv)})
set.seed(1)
n <- 600
d <- data.frame(x = rnorm(n), z = runif(n), v = rexp(n), f = sample(letters[1:3], n, TRUE), w = sample(1:3, n, TRUE),
                g = sample(40, n, TRUE, prob = (1:40)^-1.1), h = sample(7, n, TRUE), none = rep(1:6, n / 6), row = 1:n)
eta <- with(d, 0.4 * x + 0.3 * (f == "b") + rnorm(40, 0, 0.7)[g] + rnorm(40, 0, 0.4)[g] * x + rnorm(7, 0, 0.4)[h])
curve <- sin(6 * d$z)
d <- within(d, {
  level <- eta + curve + rnorm(n) / sqrt(w); y <- rbinom(n, 1, plogis(eta + curve)); hits <- rbinom(n, 5, plogis(eta))
  count <- rnbinom(n, mu = w * exp(eta + curve / 2), size = 2); amount <- rgamma(n, 3, 3 / exp(curve / 2 + 0.2 * x))
  tied <- x + rnorm(40)[g] * (1 + x) + rnorm(n); straight <- 2 * z + rnorm(n); calm <- rbinom(n, 4, plogis(eta))
  flat <- x + resid(lm(rnorm(n) ~ factor(none)))
})
write.csv(rapply(d, round, "numeric", how = "replace", digits = 4), "tests/r/mixed.csv", row.names = FALSE)
d <- read.csv("tests/r/mixed.csv", stringsAsFactors = TRUE)

first <- function(values) unname(values[1:5])
case <- function(formula, options, ...) list(formula = formula, options = options, answers = list(...))
deviations <- function(variances) unname(unlist(lapply(variances, attr, "stddev")))
linear <- function(formula, options = list(), ...) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- suppressMessages(do.call(lmer, list(as.formula(formula), d, control = control, ...)))
  effects <- as.data.frame(ranef(fit))
  effects <- effects[effects$grpvar == effects$grpvar[1] & effects$term == effects$term[1], ]
  case(formula, options, estimate = unname(fixef(fit)), std_error = sqrt(unname(diag(as.matrix(vcov(fit))))),
       std_dev = c(deviations(VarCorr(fit)), sigma(fit)), log_likelihood = c(logLik(fit)), aic = AIC(fit),
       df_residual = df.residual(fit), prediction = first(fitted(fit)), singular = isSingular(fit),
       effect = first(sort(effects$condval)), effect_error = first(effects$condsd[order(effects$condval)]))
}
laplace <- function(formula, family, options, theirs = formula) {
  control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-12, sing.tol = 1e-20, iter.max = 1e3, eval.max = 1e3))
  fit <- suppressWarnings(glmmTMB(as.formula(theirs), d, family = family, control = control))
  case(formula, options, estimate = unname(fixef(fit)$cond), std_error = sqrt(unname(diag(vcov(fit)$cond))),
       std_dev = deviations(VarCorr(fit)$cond), log_likelihood = -c(fit$fit$objective), prediction = first(fitted(fit)))
}
smooth <- function(formula, family, options, ...) {
  theirs <- as.formula(gsub("s\\(([a-z]+)([,)])", "s(\\1, bs = 'cr'\\2", formula))
  fit <- do.call(bam, list(theirs, family, d, method = "fREML", control = gam.control(epsilon = 1e-12), ...))
  fit$scale.estimated <- fit$scale.estimated && is.null(fit$family$getTheta)  # as in gam: alpha is not a dispersion
  told <- summary(fit)
  case(formula, options, estimate = unname(told$p.table[, 1]), std_error = unname(told$p.table[, 2]), edf = unname(told$edf),
       p_value = unname(told$s.pv), deviance = sum(residuals(fit)^2), prediction = first(fitted(fit)),
       prediction_error = first(predict(fit, d[1:5, ], se.fit = TRUE)$se.fit))
}
poisson_ <- list(family = "poisson")
negative <- list(family = "negative_binomial")
cat(jsonlite::toJSON(digits = 10, auto_unbox = TRUE, list(
  unbalanced = linear("level ~ x + f + (1 | g)"),
  weighted = linear("level ~ x + (x | g)", list(weights = "w"), weights = d$w),
  by_ml = linear("level ~ x + z + (x | g) + (1 | h)", list(reml = FALSE), REML = FALSE),
  uncorrelated = linear("level ~ x + (x || g)"),
  three_terms = linear("level ~ x + (x + z | g)"),
  slope_of_the_smaller = linear("level ~ x + (1 | g) + (0 + z | h) + offset(v)"),
  factor_slopes = linear("level ~ x + (f | g)"),
  nested = linear("level ~ x + (1 | h / f)"),
  zero_variance = linear("flat ~ x + (1 | none)"),
  perfect_correlation = linear("straight ~ z + (x | g)"),
  logit = laplace("y ~ x + f + (1 | g)", binomial(), list()),
  probit_slopes = laplace("cbind(hits, 5 - hits) ~ x + (x | g)", binomial("probit"), list(link = "probit")),
  cloglog_crossed = laplace("y ~ x + (1 | g) + (1 | h)", binomial("cloglog"), list(link = "cloglog")),
  exposure = laplace("count ~ x + (x | g) + (1 | h)", poisson(), c(poisson_, exposure = "w"), "count ~ x + offset(log(w)) + (x | g) + (1 | h)"),
  one_row_each = laplace("count ~ x + (1 | row) + (x || g)", poisson(), poisson_),
  negative_binomial = laplace("count ~ x + z + offset(log(w)) + (1 | g) + (1 | h)", nbinom2(), negative),
  two_smooths = smooth("level ~ s(z) + s(x, k = 6) + f", gaussian(), list(weights = "w"), weights = d$w),
  a_line = smooth("straight ~ s(z)", gaussian(), list()),
  by_factor = smooth("level ~ f + s(z, by = f)", gaussian(), list()),
  by_number = smooth("level ~ s(z) + s(v, by = x, k = 5)", gaussian(), list()),
  probit_smooth = smooth("y ~ s(z) + x", binomial("probit"), list(link = "probit")),
  poisson_smooth = smooth("count ~ s(z) + s(v) + offset(log(w))", poisson(), poisson_),
  quasi_smooth = smooth("count ~ s(z) + x", quasipoisson(), list(family = "quasipoisson")),
  gamma_smooth = smooth("amount ~ s(z) + x", Gamma("log"), list(family = "gamma", link = "log")),
  inverse_smooth = smooth("amount ~ s(z)", Gamma(), list(family = "gamma")),
  negative_smooth = smooth("count ~ s(z) + x", nb(), negative),
  smooth_and_random = {
    fit <- gam(level ~ x + s(z, bs = "cr") + s(level_of, bs = "re"), data = transform(d, level_of = factor(g)), method = "REML")
    case("level ~ x + s(z) + (1 | g)", list(), estimate = unname(coef(fit)[1:2]), std_error = sqrt(unname(diag(fit$Vp)))[1:2],
         edf = summary(fit)$edf[1], prediction = first(fitted(fit)))
  },
  smooth_by_laplace = {
    pieces <- smooth2random(smoothCon(s(z, bs = "cr"), d, absorb.cons = TRUE)[[1]], "", type = 2)
    d$line <- pieces$Xf[, 1]
    d$bends <- factor(rep_len(1:8, n))
    parts <- glmmTMB(y ~ x + line + (1 | g) + (1 | bends), d, family = binomial(), doFit = FALSE)
    parts$data.tmb$Z[, ncol(parts$data.tmb$Z) - 7:0] <- pieces$rand$Xr
    fit <- fitTMB(parts)
    case("y ~ x + s(z) + (1 | g)", list(), std_dev = deviations(VarCorr(fit)$cond)[1], log_likelihood = c(logLik(fit)))
  }
)), "\n", file = "tests/r/mixed.json")
