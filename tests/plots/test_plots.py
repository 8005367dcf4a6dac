import matplotlib
import numpy as np
import pytest
from scipy import stats

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.analysis.follow_ups import FORMULA

matplotlib.use("agg")


def test_calibration_and_frequencies_are_the_rows_own(con, small):
    model = sqlglm.fit(con, "t", "count ~ x + z", family="poisson")
    means = model.predict("t").fetchnumpy()["prediction"]
    (axes,) = model.plot("frequencies").axes
    bars = [bar.get_height() for bar in axes.patches]
    assert bars == np.bincount(np.minimum(small["count"], len(bars) - 1)).tolist()
    expected = stats.poisson.pmf(np.arange(len(bars) - 1), means[:, None]).sum(axis=0)
    assert axes.lines[0].get_ydata()[:-1] == pytest.approx(expected, rel=1e-3)

    predicted, observed = sqlglm.fit(con, "t", "level ~ C(k)").plot("calibration").axes[0].lines[1].get_data()
    assert list(predicted) == pytest.approx(sorted(small.groupby("k")["level"].mean()))
    assert list(observed) == pytest.approx(list(predicted))


@pytest.mark.parametrize(
    ("function", "formula", "options", "own"),
    [
        ("fit", "y ~ x + g", {"exact": False, "iterations": 2}, []),
        ("fit", "count ~ x", {"family": "poisson", "censored_above": 4}, ["Frequencies"]),
        ("cpm", "level ~ x", {}, ["Transformation"]),
    ],
)
def test_each_model_gets_the_plots_that_suit_it(con, small, function, formula, options, own):
    figure = getattr(sqlglm, function)(con, "t", formula, **options).plot()
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["Coefficients", "Calibration", "Binned residuals", *own, "Convergence"]


def test_a_model_whose_rows_are_gone(con, small):
    model = sqlglm.fit(con, "t", "y ~ x")
    con.execute("DROP TABLE t")
    with pytest.warns(SqlglmWarning, match="No plot of the calibration"):
        assert len(model.plot().axes) == 2
    assert len(model.plot(source=small).axes) == 4
    with pytest.raises(SqlglmError, match="Choose from"):
        model.plot("frequencies")


@pytest.mark.parametrize("kind", [None, "effects", "terms", "importance", "roc", "lift"])
@pytest.mark.quick(kind=None)
def test_no_label_is_cut_and_no_legend_covers_a_curve(con, small, kind):
    frame = small.assign(contract=small.g + " year contract", income=small.x * 1e4)
    figure = sqlglm.fit(con, frame, "y ~ income + contract * z").plot(kind)
    figure.draw_without_rendering()
    for axes in figure.axes:
        legend = [axes.get_legend()] if axes.get_legend() else []
        labels = [each for each in (axes.xaxis.label, axes.yaxis.label) if each.get_text()]
        for box in (each.get_window_extent() for each in (*labels, *legend)):
            assert figure.bbox.padded(1).contains(*box.min) and figure.bbox.padded(1).contains(*box.max)
        assert not any(each.get_window_extent().overlaps(axes.bbox) for each in legend)


def test_a_number_is_drawn_by_a_typical_change(con, small):
    model = sqlglm.fit(con, small.assign(income=small.x * 1e4), "y ~ income")
    (axes,) = model.plot("coefficients").axes
    assert axes.get_yticklabels()[0].get_text() == "income, 10,000 higher"
    assert axes.lines[1].get_xdata()[0] == pytest.approx(1e4 * model.coef["income"])
    (axes,) = model.update(". ~ log(income + 1e5)").plot("effects").axes
    assert axes.get_yticklabels()[0].get_text() == "income, 10,000 higher"


def test_yes_against_no_is_the_whole_change_and_a_polynomial_does_not_dwarf_the_rest(con, small):
    frame = small.assign(flag=(small.x > 0).astype(int), gappy=small.z.where(small.z > 1.2))
    model = sqlglm.fit(con, frame, "y ~ flag + poly(z, 2) + coalesce(gappy, 0)")
    with pytest.warns(SqlglmWarning, match="no estimate for 'gappy'"):
        (axes,) = model.plot("effects").axes
    assert axes.get_yticklabels()[0].get_text() == "flag, yes against no"
    assert axes.lines[1].get_xdata()[0] == pytest.approx(model.contrast("flag")["estimate"][0].as_py())
    (axes,) = model.plot("coefficients").axes
    assert axes.lines[1].get_xdata()[1] == pytest.approx(model.coef["poly(z, 2)[1]"] / len(frame) ** 0.5)


def test_the_plots(con, small):
    model = sqlglm.fit(con, "t", FORMULA)
    x, y = model.plot("roc").axes[0].lines[1].get_data()
    assert np.sum(np.diff(x) * (y[1:] + y[:-1]) / 2) == pytest.approx(model.evaluate()["auc"][0].as_py(), abs=2e-3)
    assert [bar.get_height() for bar in model.plot("lift").axes[0].patches] == model.lift()["mean_response"].to_pylist()
    drawn, effects = model.plot("effects").axes[0], model.effects()["estimate"].to_pylist()
    assert [each.get_text() for each in drawn.get_yticklabels()[:2]] == ["x, 1 higher", "z, 0.1 higher"]
    assert drawn.lines[1].get_xdata() / effects == pytest.approx([1, 0.1, 1, 1, 1, 1])
