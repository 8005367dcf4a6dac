# R's answers for tests/formula/test_functions_of_r.py. Run: Rscript tests/r/formulas.R > tests/r/formulas.json
suppressMessages({library(splines); library(Hmisc)})
rcs <- function(x, parms = 5) {  # as in rms
  knots <- if (length(parms) > 1) parms else rcspline.eval(x, nk = parms, knots.only = TRUE)
  structure(rcspline.eval(x, knots, inclx = TRUE), class = c("rcs", "matrix"))
}
makepredictcall.rcs <- function(var, call) { call[[3]] <- attr(var, "knots"); call }
rows <- MASS::Boston
rows$band <- c("low", "mid", "top")[1 + (rows$rad > 4) + (rows$rad > 8)]
rows$river <- c("no", "yes")[1 + rows$chas]
new <- rows[c(1, 150, 400), ]
new[c("lstat", "rm", "age", "crim", "zn")] <- list(c(-5, 12, 60), c(2, 6, 11), c(-30, 50, 140), c(0.001, 1, 120), c(-9, 30, 130))
terms <- c(
  "poly(lstat, 9)", "poly(age, degree = 2) * band", "poly(rm, 3, raw = TRUE) * lstat", "band:poly(rm, 2, raw = T)",
  "ns(lstat, 1)", "splines::ns(crim, df = 6)", "ns(log(crim), 3) * ns(rm, 2)", "0 + ns(rm, 4, intercept = TRUE)",
  "ns(age, knots = c(30, 60), Boundary.knots = c(10, 90))", "ns(age, 3, Boundary.knots = c(10, 90))",
  "ns(rm, knots = quantile(rm, 1:3 / 4)) * band", "bs(lstat)", "bs(crim, df = 7)", "bs(rm, knots = c(6, 7), degree = 2)",
  "bs(age, df = 4, degree = 1):river", "bs(tax, 12)", "rcs(lstat, 3)", "rcs(rm, 7) + river", "rcs(zn, 4)", "rcs(age, 4)",
  "rcs(tax, 5)", "band * rcs(rm, c(5, 6, 7, 8))",
  "cut(nox, 5)", "cut(lstat, c(-Inf, 5, 10.25, Inf), right = FALSE) * rm", "cut(dis, quantile(dis), include.lowest = TRUE)",
  "cut(tax, seq(100, 900, by = 200))", "cut(nox, 3, labels = FALSE)",
  "relevel(cut(rm, c(0, 6, 7, 20), labels = c(\"s\", \"m\", \"l\")), ref = \"m\")",
  "factor(band, levels = c(\"top\", \"low\", \"mid\")) + relevel(factor(rad), ref = 3):chas",
  "factor(chas, labels = c(\"dry\", \"wet\")) + as.numeric(factor(band))", "interaction(river, rad > 5) + rm",
  "C(factor(rad), contr.poly)", "C(factor(band), contr.sum) * age", "C(factor(band), contr.helmert) * ns(rm, 2)",
  "0 + C(factor(band), contr.sum) + C(factor(river), contr.sum)", "scale(lstat) * scale(log(crim), scale = FALSE)",
  "I(-age %% 7.5 * 2) + I((rad - 5) %/% 3) + I(2 * rad %% -4) + I(rm^2 %/% 4) + as.integer(lstat - 9)",
  "I(!chas & rm > 6 | rad %in% 1:3) + I(lstat * !river %in% \"no\") + pmin(rm, lstat, age, 6.5) + ifelse(chas, rm, 2L)",
  "I(lstat > median(lstat)) + I((rm - min(rm)) / (max(rm) - min(rm))) + I(age / sd(age)) + pmin(crim, quantile(crim, 0.9))"
)
answer <- function(right, rows) {
  fit <- lm(as.formula(paste("medv ~", right)), rows)
  # For these R would take the quantiles or the levels of the new rows, so they are checked on old ones.
  is_new <- !grepl("cut.nox|quantile.dis|median|interaction|as.numeric|factor.rad|contr", right)
  list(
    formula = paste("medv ~", right), rows = nrow(rows), new = is_new,
    estimates = unname(coef(fit)), errors = unname(sqrt(diag(vcov(fit)))),
    levels = as.list(unlist(fit$xlevels[grepl("^cut", names(fit$xlevels))], use.names = FALSE)),
    predictions = unname(if (is_new) predict(fit, new) else fitted(fit)[c(1, 50, 60)])
  )
}
answers <- c(lapply(terms, answer, rows), list(answer("rcs(lstat, 4)", rows[1:60, ])))
cat(jsonlite::toJSON(answers, digits = 12, auto_unbox = TRUE, na = "null"), "\n")
