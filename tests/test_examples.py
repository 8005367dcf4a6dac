"""The whole analyses in examples/, against the figures that R gives for them."""

import matplotlib
import pytest

from examples import credit_default, doctor_visits, event_study, housing_satisfaction, motor_tariff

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
