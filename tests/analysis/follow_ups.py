"""A formula, and the follow-ups that read the rows of the fit, for the tests of analyses."""

FORMULA = "y ~ x + log(z) + g"

OWN_ROWS = {
    "anova": lambda model, **source: model.anova(**source),
    "profile": lambda model, **source: model.tidy(intervals="profile", **source),
    "effects": lambda model, **source: model.effects(**source),
    "means": lambda model, **source: model.means("g", **source),
}
