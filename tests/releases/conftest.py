"""The quick cases of the release programs, which are never edited and so cannot name their own."""

import pytest

quick = pytest.mark.quick
QUICK = {
    "test_python_sql_and_flags_agree": quick(function="fit", formula="y ~ x"),
    "test_its_saved_models_open_whole": quick("groups", "member"),
    "test_its_options_in_python_sql_and_flags": quick("groups", "sample"),
    "test_its_follow_ups_in_python_sql_and_flags": quick("evaluate"),
    "test_update_drops_an_option_that_the_release_ignored": quick("groups", "divided"),
    "test_its_estimators_in_python_sql_and_flags": quick("exposure", "ordinal groups"),
    "test_a_saved_model_gives_the_releases_answers_and_can_be_updated_and_saved_again": quick(
        *("binomial", "negative_binomial", "zinb", "truncated", "multinomial", "cpm", "cpm_divided", "lasso"),
        *("by_glm", "by_negative_binomial", "by_multinomial", "by_cpm", "subsample", "mr"),
        *("mixed_linear", "smooth_poisson", "absorbed_linear"),
    ),
    "test_a_pickle_gives_the_releases_answers_and_can_be_updated_and_saved": quick("negative_binomial", "by_cpm"),
}


def pytest_itemcollected(item):
    if item.originalname in QUICK:
        item.add_marker(QUICK[item.originalname])


@pytest.fixture(autouse=True)
def _corrected_refits(request, monkeypatch):
    """The third release's SMR took the wrong one of two roots, so its update is compared with a direct fit instead."""
    if request.path.name == "test_third_release_models.py":
        monkeypatch.setattr(request.module, "DRAWN", (*request.module.DRAWN, "smr"))
