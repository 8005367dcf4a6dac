# The answers of betareg and mgcv, for tests/families/test_beta.py. Run: Rscript tests/r/beta.R
# It writes the rows and the answers to beta.json. Two data sets come with betareg (Cribari-Neto and Zeileis 2010; GPL):
# GasolineYield is from Prater (1956), and FoodExpenditure from Griffiths, Hill and Judge (1993). The third is simulated.
suppressMessages({library(betareg); library(sandwich); library(mgcv)})
data(GasolineYield); data(FoodExpenditure)
set.seed(1)
n <- 150
shares <- data.frame(x = rnorm(n), z = runif(n), w = sample(1:3, n, TRUE), firm = sample(25, n, TRUE))
mu <- with(shares, plogis(-1.5 + 0.5 * x + 0.6 * sin(6 * z)))
shares <- signif(transform(shares, y = rbeta(n, 8 * mu, 8 * (1 - mu))), 5)
tables <- list(gasoline = transform(GasolineYield, batch = as.integer(as.character(batch)))[c("yield", "batch", "temp")],
               food = FoodExpenditure, shares = shares)

first <- function(values) unname(values[1:5])
errors <- function(covariance) unname(sqrt(diag(covariance)))
control <- betareg.control(fstol = 1e-12)
case <- function(table, formula, options = setNames(list(), character()), link = "logit") {
  d <- tables[[table]]
  d$prior <- if (is.null(options$weights)) 1 else d[[options$weights]]
  fit <- betareg(as.formula(formula), d, weights = prior, link = link, control = control)
  inflated <- estfun(fit) / (1 - hatvalues(fit))
  list(table = table, formula = formula, options = c(options, link = link),
       estimate = unname(coef(fit)), std_error = errors(vcov(fit)), hc0 = errors(sandwich(fit)),
       hc3 = errors(vcov(fit) %*% crossprod(inflated) %*% vcov(fit)),
       clustered = if (!is.null(d$firm)) errors(vcovCL(fit, cluster = d$firm)) else list(),
       log_likelihood = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit), prediction = first(fitted(fit)),
       residual_pearson = first(residuals(fit, "pearson")), leverage = first(hatvalues(fit)),
       cooks_distance = first(cooks.distance(fit)))
}
cases <- c(
  lapply(c("logit", "probit", "cloglog", "loglog", "cauchit", "log"),
         function(link) case("gasoline", "yield ~ factor(batch) + temp", link = link)),
  list(case("food", "I(food / income) ~ income + persons"),
       case("shares", "y ~ x + offset(z)", list(weights = "w")), case("shares", "y ~ x + z", link = "cloglog")))
smooth <- gam(y ~ x + s(z, bs = "cr"), betar(), shares, method = "REML")
answers <- list(tables = tables, cases = cases,
                smooth = list(prediction = unname(fitted(smooth)), precision = smooth$family$getTheta(TRUE)))
jsonlite::write_json(answers, "tests/r/beta.json", auto_unbox = TRUE, digits = I(10), dataframe = "columns")
