# R's answer to one case of tests/r/public_data.json, which public_data.py gives on standard input.
case <- jsonlite::fromJSON(file("stdin"))
options <- case$kwargs
d <- read.csv(case$rows, check.names = FALSE)
for (name in names(case$levels)) d[[name]] <- factor(d[[name]], case$levels[[name]])
d$prior <- if (is.null(c(options$weights, options$frequency))) 1 else d[[c(options$weights, options$frequency)]]
f <- as.formula(case$formula)
tight <- glm.control(epsilon = 1e-14, maxit = 200)
errors <- function(covariance) sqrt(diag(covariance))

loglog <- structure(list(
  linkfun = function(mu) -log(-log(mu)), linkinv = function(eta) exp(-exp(-eta)),
  mu.eta = function(eta) exp(-exp(-eta) - eta), valideta = function(eta) TRUE, name = "loglog"
), class = "link-glm")

glm_family <- function() {
  if (options$family == "tweedie") return(statmod::tweedie(options$power, 0))
  make <- switch(options$family, gamma = Gamma, inverse_gaussian = inverse.gaussian, get(options$family))
  link <- if (identical(options$link, "loglog")) loglog else options$link
  if (is.null(link)) make() else make(link)
}

of_glm <- function(fit, covariance = vcov(fit)) list(
  estimate = coef(fit), error = errors(covariance),
  stats = list(n_obs = nobs(fit), deviance = deviance(fit), null_deviance = fit$null.deviance, df_residual = df.residual(fit),
               dispersion = summary(fit)$dispersion, log_likelihood = c(logLik(fit)), aic = AIC(fit), alpha = 1 / c(fit$theta, NA)[1])
)

plain <- function() {
  # Under a tight epsilon glm no longer sees an aliased column, so those are found first.
  rough <- glm(f, glm_family(), d, weights = prior)
  fit <- if (anyNA(coef(rough))) update(rough, control = glm.control(epsilon = 1e-11)) else update(rough, control = tight)
  if (case$`function` == "select_terms") fit <- step(fit, direction = options$direction, trace = 0)
  if (!is.null(options$cluster)) return(of_glm(fit, sandwich::vcovCL(fit, d[[options$cluster]], type = "HC0")))
  if (!is.null(options$se)) of_glm(fit, sandwich::vcovHC(fit, "HC0")) else of_glm(fit)
}

inflated <- function() {
  fit <- pscl::zeroinfl(f, d, dist = if (options$family == "zip") "poisson" else "negbin", reltol = 1e-15)
  list(estimate = setNames(coef(fit), sub("^count_", "", names(coef(fit)))), error = errors(vcov(fit)),
       stats = list(n_obs = fit$n, log_likelihood = c(logLik(fit)), alpha = 1 / c(fit$theta, NA)[1]))
}

# A truncated or censored count, from R's own densities
cut_off <- function() {
  start <- glm(f, poisson, d)
  x <- model.matrix(start); y <- start$y; own <- seq_len(ncol(x)); has_alpha <- options$family != "poisson"
  loss <- function(p) {
    mu <- exp(drop(x %*% p[own])); size <- if (has_alpha) exp(-p[-own]) else Inf
    from <- function(count) pnbinom(count - 1, size, mu = mu, lower.tail = FALSE, log.p = TRUE)
    each <- dnbinom(y, size, mu = mu, log = TRUE)
    if (!is.null(options$censored_above)) each <- ifelse(y >= options$censored_above, from(options$censored_above), each)
    -sum(if (is.null(options$truncated_below)) each else each - from(options$truncated_below))
  }
  p <- nlminb(c(coef(start), if (has_alpha) 0), loss)$par
  for (step in 1:2) p <- p - solve(numDeriv::hessian(loss, p), numDeriv::grad(loss, p))
  list(estimate = p[own], error = errors(solve(numDeriv::hessian(loss, p)))[own],
       stats = list(n_obs = length(y), log_likelihood = -loss(p), alpha = exp(unname(p[ncol(x) + 1]))))
}

cumulative <- function() {
  d$outcome <- factor(d[[all.vars(f)[1]]])
  fit <- ordinal::clm(update(f, outcome ~ .), data = d, weights = prior, link = options$link, gradTol = 1e-10)
  list(estimate = fit$beta, error = errors(vcov(fit))[names(fit$beta)],
       stats = list(log_likelihood = c(logLik(fit)), n_levels = nlevels(d$outcome)))
}

found <- suppressWarnings(
  if (case$`function` == "cpm") cumulative()
  else if (!is.null(c(options$truncated_below, options$censored_above))) cut_off()
  else if (options$family %in% c("zip", "zinb")) inflated()
  else if (options$family == "negative_binomial") of_glm(MASS::glm.nb(f, d, control = tight))
  else plain()
)
coef <- Map(function(estimate, error) c(estimate, error), found$estimate, unname(found$error))
cat(jsonlite::toJSON(list(coef = coef, stats = found$stats), digits = NA, auto_unbox = TRUE, na = "null"))
