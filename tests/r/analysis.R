# R's answers for tests/analysis/test_inference.py. Run: Rscript tests/r/analysis.R > tests/r/analysis.json
suppressMessages({library(MASS); library(splines); library(sandwich); library(lmtest); library(pscl); library(ordinal)})
tight <- glm.control(epsilon = 1e-13, maxit = 100)
d <- birthwt
d$w <- 1 + d$ftv %% 3
d$ward <- d$lwt %% 17
d$grade <- as.integer(cut(d$bwt, c(0, 2200, 2900, 3400, 6000)))
d$days <- (d$bwt %% 11) * (d$age %% 4 > 0) * (1 + d$smoke + 2 * (d$lwt %% 5 == 0))
d$white <- as.integer(d$race == 1)
flat <- function(...) unname(unlist(list(...)))
tests <- function(table, statistic) flat(table$Df[-1], table[[statistic]][-1])
errors <- function(covariance) unname(sqrt(diag(covariance)))

# Margins by differences, from a function of the parameters and the rows.
margins <- function(predict, theta, covariance, changes, weights = rep(1, nrow(d))) {
  average <- function(theta) sapply(changes, function(change) weighted.mean(change(function(rows) predict(theta, rows)), weights))
  steps <- 1e-3 * sqrt(diag(covariance))
  gradient <- sapply(seq_along(theta), function(j) {
    step <- replace(0 * theta, j, steps[j])
    (average(theta + step) - average(theta - step)) / (2 * steps[j])
  })
  flat(average(theta), errors(matrix(gradient, length(changes)) %*% covariance %*% t(matrix(gradient, length(changes)))))
}
set <- function(name, value) { rows <- d; rows[[name]] <- value; rows }
slope <- function(name) function(f) (f(set(name, d[[name]] + 1e-3)) - f(set(name, d[[name]] - 1e-3))) / 2e-3
contrast <- function(name, level, base) function(f) f(set(name, level)) - f(set(name, base))
at <- function(name, value) function(f) f(set(name, value))
of_glm <- function(fit) function(theta, rows) { fit$coefficients <- theta; predict(fit, rows, type = "response") }
races <- list(contrast("race", 2, 1), contrast("race", 3, 1))

answers <- list()
rich <- glm(low ~ ns(age, 2) + log(lwt) * factor(race) + smoke, binomial("probit"), d, weights = w, control = tight)
answers$probit <- list(
  drop = tests(drop1(rich, test = "Chisq"), "LRT"), sequential = tests(anova(rich), "Deviance"),
  effects = margins(of_glm(rich), coef(rich), vcov(rich), c(slope("age"), slope("lwt"), races, slope("smoke")), d$w),
  means = margins(of_glm(rich), coef(rich), vcov(rich), list(at("lwt", 100), at("lwt", 180)), d$w),
  augment = flat(sapply(c("response", "pearson", "deviance"), function(type) residuals(rich, type)[1:5]),
                 hatvalues(rich)[1:5], cooks.distance(rich)[1:5]),
  hc2 = errors(vcovHC(rich, "HC2")), two_way_hc1 = errors(vcovCL(rich, ~ ward + age, type = "HC1"))
)
gamma <- glm(bwt ~ age + factor(race) + offset(0.2 * log(lwt)), Gamma("log"), d, control = tight)
clustered <- vcovCL(gamma, ~ward, type = "HC0")
answers$gamma <- list(
  drop = tests(drop1(gamma, test = "F"), "F value"), sequential = tests(anova(gamma, test = "F"), "F"),
  profile = flat(suppressMessages(confint(gamma))), hc3 = errors(vcovHC(gamma, "HC3")),
  clustered_effects = margins(of_glm(gamma), coef(gamma), clustered, c(slope("age"), races)),
  clustered_wald = flat(waldtest(gamma, . ~ . - factor(race), vcov = clustered, test = "Chisq")$Chisq[2]),
  augment = flat(sapply(c("response", "pearson", "deviance"), function(type) residuals(gamma, type)[1:5]),
                 hatvalues(gamma)[1:5], cooks.distance(gamma)[1:5])
)
aliased <- glm(low ~ white + factor(race) + age, binomial, d)  # a tight fit would hide the aliasing from R
answers$aliased <- list(drop = tests(drop1(aliased, test = "Chisq"), "LRT"), sequential = tests(anova(aliased), "Deviance"))
separated <- glm(low ~ age + factor(ftv), binomial, d, control = tight)
answers$separated <- list(drop = tests(suppressWarnings(drop1(separated, test = "Chisq")), "LRT"))
origin <- lm(bwt ~ 0 + factor(race) + I(lwt + 1000), d)
answers$no_intercept <- list(drop = tests(drop1(origin, test = "F"), "F value"))
polynomials <- anova(lm(bwt ~ lwt, d), lm(bwt ~ poly(lwt, 2), d), lm(bwt ~ poly(lwt, 4), d))
answers$polynomials <- list(compare = flat(polynomials$F[-1], polynomials$`Pr(>F)`[-1]))

nb <- glm.nb(days ~ smoke + factor(race) + age, d, control = tight)
answers$negative_binomial <- list(
  drop = tests(drop1(nb, test = "Chisq"), "LRT"), profile = flat(suppressMessages(confint(nb))),
  probabilities = flat(predprob(nb)[1, ]), hc1 = errors(vcovHC(nb, "HC1"))
)
inflated <- function(formula) zeroinfl(formula, d, dist = "negbin", reltol = 1e-14)
zinb <- inflated(days ~ smoke + lwt | lwt)
of_zinb <- function(theta, rows) exp(theta[1] + theta[2] * rows$smoke + theta[3] * rows$lwt) * plogis(-theta[4] - theta[5] * rows$lwt)
answers$zinb <- list(
  drop = flat(1, 1, 1, sapply(list(days ~ lwt | lwt, days ~ smoke | lwt, days ~ smoke + lwt | 1),
                              function(formula) 2 * (zinb$loglik - inflated(formula)$loglik))),
  effects = margins(of_zinb, coef(zinb), vcov(zinb), list(slope("smoke"), slope("lwt"))),
  probabilities = flat(predict(zinb, type = "prob")[1, ]), pearson = flat(residuals(zinb, "pearson")[1:5])
)

ordinal <- clm(factor(grade) ~ lwt + factor(race) + smoke, data = d, control = list(gradTol = 1e-10))
below <- function(theta, rows) plogis(outer(-(theta[4] * rows$lwt + c(0, theta[5:6])[rows$race] + theta[7] * rows$smoke), theta[1:3], "+"))
changes <- c(slope("lwt"), races, slope("smoke"))
row_loglik <- function(theta) { p <- cbind(0, below(theta, d), 1); log(p[cbind(1:189, d$grade + 1)] - p[cbind(1:189, d$grade)]) }
scores <- sapply(1:7, function(j) { step <- replace(numeric(7), j, 1e-6); (row_loglik(coef(ordinal) + step) - row_loglik(coef(ordinal) - step)) / 2e-6 })
wards <- vcov(ordinal) %*% crossprod(rowsum(scores, d$ward)) %*% vcov(ordinal) * 17 / 16
mean_grade <- function(theta, rows) 4 - rowSums(below(theta, rows))
answers$ordinal <- list(
  drop = tests(drop1(ordinal, test = "Chisq"), "LRT"), profile = flat(confint(ordinal)),
  effects = margins(mean_grade, coef(ordinal), vcov(ordinal), changes),
  second_level = margins(function(theta, rows) below(theta, rows) %*% c(-1, 1, 0), coef(ordinal), vcov(ordinal), changes),
  robust = errors(vcov(ordinal) %*% crossprod(scores) %*% vcov(ordinal)), clustered = errors(wards),
  clustered_effects = margins(mean_grade, coef(ordinal), wards, changes), mean_deviance = -2 * ordinal$logLik / 189
)
cat(jsonlite::toJSON(answers, digits = 10, na = "null"), "\n")
