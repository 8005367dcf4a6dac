"""The whole analyses in examples/, against the figures that R gives for them."""

import matplotlib
import pytest

from examples import airports, credit_default, doctor_visits, event_study, housing_satisfaction, monthly, motor_tariff

matplotlib.use("agg")


@pytest.mark.parametrize(
    ("example", "name", "expected"),
    [
        (credit_default, "auc", 0.963106),  # pROC
        (doctor_visits, "insurance[yes]", 0.224402),  # MASS::glm.nb
        (housing_satisfaction, "Infl[High]", 1.288819),  # MASS::polr
        (motor_tariff, "Bonus 7", 0.296822),  # the product of two of glm's
        (event_study, "std_error", 0.058530),  # lm and sandwich::vcovCL, with fixest's factor
    ],
)
@pytest.mark.quick(name="auc")
def test_an_analysis_runs_to_its_plot(tmp_path, monkeypatch, example, name, expected):
    monkeypatch.chdir(tmp_path)
    assert example.main()[name] == pytest.approx(expected, abs=1e-5)
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_a_year_that_arrives_month_by_month_ends_at_the_fit_of_all_its_flights(tmp_path):
    found = monthly.main(tmp_path)
    assert not list(tmp_path.glob("*.parquet"))
    assert found["distance"] < 0.05 and found["errors"] < 0.01 and found["stated"] >= found["distance"] / 2
    assert found["exact"] < 1e-4


def test_three_airports_reach_the_pooled_fit_by_files_alone(tmp_path):
    _, second, third = airports.main(tmp_path)
    assert second < 0.05 and third < 1e-4
