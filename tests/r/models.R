# R's answers for penalties, multinomials and hurdles. Run: Rscript tests/r/models.R > tests/r/models.json
suppressMessages({library(glmnet); library(nnet); library(pscl); library(sandwich)})
d <- MASS::birthwt
d$w <- 1 + d$ftv %% 3
d$ward <- d$lwt %% 17
d$days <- (d$bwt %% 11) * (d$age %% 4 > 0) * (1 + d$smoke + 2 * (d$lwt %% 5 == 0))
fold <- 1 + d$lwt %% 4
flat <- function(...) unname(unlist(list(...)))
errors <- function(covariance) sqrt(diag(covariance))
columns <- function(formula) model.matrix(formula, d)[, -1]
net <- function(formula, y, ...) flat(as.numeric(coef(glmnet(columns(formula), y, thresh = 1e-20, maxit = 1e7, ...))))
glmnet.control(epsnr = 1e-14, mxitnr = 200)
path <- cv.glmnet(columns(~ age + lwt + factor(race) + smoke + ht), d$low, family = "binomial", foldid = fold, thresh = 1e-16)
fixed <- cv.glmnet(columns(~ age + lwt + factor(race) + smoke + ht), d$low, family = "binomial", foldid = fold, thresh = 1e-16, lambda = path$lambda)
classes <- multinom(factor(race) ~ age + smoke, d, weights = w, reltol = 1e-15, maxit = 1000, trace = FALSE)
fewer <- update(classes, . ~ age)
hurdles <- function(formula, dist, ...) {
  fit <- hurdle(formula, d, dist = dist, reltol = 1e-15, ...)
  flat(coef(fit), errors(vcov(fit)), logLik(fit), predict(fit)[1:3], residuals(fit, "pearson")[1:3], predict(fit, type = "prob")[1, 1:3])
}
cat(jsonlite::toJSON(digits = 10, list(
  weighted_net = net(~ age * smoke + lwt + factor(race), d$low, family = "binomial", weights = d$w, alpha = 0.5, lambda = 0.02),
  lasso_with_offset = net(~ age + lwt + ui + ht, d$days, family = "poisson", offset = log(d$w), lambda = 0.3),
  gaussian_lasso = net(~ poly(age, 2, raw = TRUE) + lwt + ftv, d$bwt, lambda = 20),
  gaussian_ridge = net(~ age + lwt + ftv, d$bwt, family = gaussian(), alpha = 0, lambda = 0.7),
  gamma_net = net(~ age + lwt + smoke, d$bwt, family = Gamma("log"), alpha = 0.3, lambda = 0.03),
  path = list(penalty = fixed$lambda, cv = fixed$cvm, cv_std_error = fixed$cvsd, best = fixed$lambda.min),
  multinomial = flat(t(coef(classes)), errors(vcov(classes)), deviance(classes), deviance(fewer) - deviance(classes)),
  hurdle_poisson = hurdles(days ~ smoke + age, "poisson"),
  hurdle_negative_binomial = hurdles(days ~ smoke + offset(log(w)) | age, "negbin")
)), "\n")
