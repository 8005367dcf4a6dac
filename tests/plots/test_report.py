"""The report says what the model says, for every kind of model, and nothing of the author's machine."""

import html
import os
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import sqlglm
from sqlglm.analysis.effects import curves
from sqlglm.passes.rows import Rows
from sqlglm.plots.figures import Subject
from sqlglm.plots.report import variables
from tests.conftest import mixed_frame, store

DB, HOSTILE = ("--db", "m.duckdb"), "<script>alert(1)</script>&amp;"
KINDS = {  # the command, and a phrase of its page
    "binary": (["fit", "y ~ x * g + ns(z, 3) + C(k, contr.sum)"], "That is where g = "),
    "count": (["fit", "count ~ log(z) + g + offset(log(exposure))", "--family", "poisson"], "rows with twice the z"),
    "ordinal": (["cpm", "k ~ x + g"], "the odds of a higher k"),
    "grouped": (["fit", "level ~ x + C(k)", "--by", "g"], "half the groups lie from"),
    "ordinal by group": (["cpm", "k ~ x + w", "--by", "y"], "half the groups lie from"),
    "zero part": (["fit", "count ~ x | z", "--family", "hurdle_poisson"], "the odds of count above zero"),
    "classes": (["fit", "k ~ x + g", "--family", "multinomial"], "the odds of k = 3 against 1"),
    "penalised": (["fit", "y ~ x + w + g", "--penalty", "0.05"], "The penalty left w out"),
    "absorbed": (["fit", "level ~ x | g"], "higher in the average level"),
    "inverse link": (["fit", "amount ~ x", "--family", "gamma"], "are higher in the average amount"),
    "subsample": (
        ["subsample", "count ~ x", "--family", "poisson", "--size", "300", "--replace"],
        "a sample of 300 rows",
    ),
    "no terms": (["fit", "y ~ 1"], "No row was dropped"),
}


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my data").mkdir()
    frame = mixed_frame(600)
    frame = frame.assign(g=frame.g.replace({"e": HOSTILE}))
    frame.to_csv("my data/t.csv", index=False)
    return frame


def page_of(run, command, *arguments, source="my data/t.csv", flags=()):
    run(command, source, *arguments, *DB, "--name", "m")
    run("report", "m", *DB, *flags)
    return Path("m.html").read_text(encoding="utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick("ordinal by group")
def test_every_kind_of_model_has_a_whole_page(run, frame, kind):
    command, phrase = KINDS[kind]
    page = page_of(run, *command)
    assert phrase in words(page) and "Measured on the 600 rows" in words(page)
    assert "There is no" not in words(page) and "<script" not in page and os.getcwd() not in page
    assert ("What matters most" in page) == (kind != "no terms")


def test_its_figures_are_statsmodels(run, frame):
    frame.assign(x=frame.x.mask(frame.index < 3), g=frame.g.replace({HOSTILE: "e"})).to_csv("t.csv", index=False)
    frame = frame.assign(g=frame.g.replace({HOSTILE: "e"}))[3:]
    frame[:200].to_csv("my data/test.csv", index=False)
    result = smf.glm("y ~ x + g", frame, family=sm.families.Binomial()).fit()
    text = words(
        page_of(run, "fit", "y ~ x + g", source="t.csv", flags=["--source", os.path.abspath("my data/test.csv")])
    )
    for term, label in (("x", "1 higher"), ("g[T.b]", "b")):
        ratio, (low, high) = np.exp(result.params[term]), np.exp(result.conf_int().loc[term])
        assert f"{label} {ratio:.2f} {low:.2f} to {high:.2f}" in text
    scores, events = result.mu[:200], frame.y[:200].to_numpy() == 1
    assert f"{(scores[events][:, None] > scores[~events]).mean():.3f} AUC" in text
    assert f"x {frame.x.std(ddof=0) * result.params['x']:.3f}" in text
    assert "a 1.00 reference" in text and "200 rows of test.csv" in text and "my data" not in text
    assert "3 rows had to be dropped for a missing value: x on 3." in text


def test_importance_does_not_depend_on_units_or_coding(con, frame):
    def spreads(formula, **options):
        with warnings.catch_warnings(action="ignore"):
            model = sqlglm.fit(con, frame, formula, **options)
        return [each.spread for each in Subject(model._fitted, None).importances]

    assert spreads("y ~ x * g + z") == pytest.approx(spreads("y ~ I(1000 * x + 5) * relevel(g, ref = 'c') + z"), 1e-5)
    assert spreads("level ~ x | g") == pytest.approx(spreads("level ~ x + g"), 1e-5)
    classes = {"family": "multinomial"}
    assert spreads("k ~ x + z", **classes) == pytest.approx(spreads("I(-k) ~ x + z", **classes), 1e-4)


def test_warnings_are_shown_and_rows_that_are_gone_are_said_to_be(run, frame):
    with open("my data/t.csv", "w") as file:
        file.write(frame.assign(y=frame.y * (frame.g != "b")).to_csv(index=False) + "Source: a survey, 2024\n")
    run("fit", "my data/t.csv", "y ~ x + g", *DB, "--name", "m")
    shutil.rmtree("my data")
    run("report", "m", *DB)
    text = words(Path("m.html").read_text(encoding="utf-8"))
    assert "t.csv: 1 row of text alone" in text and "Merge or leave out the levels" in text and HOSTILE in text
    assert "There is no measure of its predictions" in text and "my data" not in text and os.getcwd() not in text
    assert "Unknown file" in run("report", "m", *DB, "--source", "gone.csv", status=1)


@pytest.mark.parametrize("kind", ["binary", "count", "ordinal", "grouped"])
@pytest.mark.needs("a browser")
def test_in_a_browser(run, frame, kind):
    api = pytest.importorskip("playwright.sync_api", reason="needs the extra test-engines")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Debian's chromium")
    page_of(run, *KINDS[kind][0])
    with api.sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        for width in (400, 1_200):
            page, requests = browser.new_page(viewport={"width": width, "height": 800}), []
            page.on("request", lambda request, seen=requests: seen.append(request.url))
            page.goto(Path("m.html").resolve().as_uri())
            assert page.evaluate("[document.documentElement.scrollWidth, document.scripts.length]") == [width, 0]
            assert page.evaluate("document.images.length > 2 && [...document.images].every(each => each.naturalWidth)")
            assert page.locator(".bar").first.bounding_box()["width"] > width / 4
            assert HOSTILE in page.inner_text("body") and len([url for url in requests if url[:5] != "data:"]) == 1
        assert page.pdf().startswith(b"%PDF")


def test_terms_of_one_column_get_one_bar_and_no_sentence_of_their_own(run, frame):
    text = words(page_of(run, "fit", "level ~ z + I(z^2) + x", "--where", "g <> '/a/b'"))
    assert "if every row had this z" in text and "whose z is" not in text
    assert "where g <> '/a/b' were used" in text


def test_it_states_an_exposure_and_ranks_by_rate(run, frame):
    for arguments in (["count ~ x + offset(log(exposure))"], ["count ~ x", "--exposure", "exposure"]):
        text = words(page_of(run, "fit", *arguments, "--family", "poisson"))
        rate = frame["count"].sum() / frame.exposure.sum()
        assert "The exposure is exposure." in text and f"{rate:.2f} count per exposure" in text


def test_it_states_the_base_rate_and_speaks_of_columns(run, frame):
    text = words(page_of(run, "fit", "y ~ ns(z, 3) + I(k > 1) + I(as.integer(w > 1))")).partition("Details")[0]
    assert f"{100 * frame.y.mean():.1f}% of the rows have y" in text and text.count("ns(z") == 1
    assert "yes against no" in text and "Actual against expected" in text


def test_it_lists_an_ordinal_outcomes_levels_in_order(run, frame):
    grades = "['Poor', 'Fair', 'Superb'][k]::ENUM('Poor', 'Fair', 'Superb')"
    run("sql", f"CREATE TABLE t AS SELECT x, {grades} AS rating FROM 'my data/t.csv'", *DB)
    assert "are Poor, Fair, Superb" in words(page_of(run, "cpm", "rating ~ x", source="t"))


def test_it_says_which_rows_of_a_holdout_it_measured(run, frame):
    frame.query("k > 1").to_csv("later.csv", index=False)
    text = words(page_of(run, "fit", "y ~ x", "--where", "k < 3", flags=["--source", "later.csv"]))
    assert f"Measured on the {(frame.k == 2).sum()} rows of later.csv where k < 3" in text
    text = words(page_of(run, "fit", "y ~ x", "--where", "k < 3", flags=["--where", "k = 3"]))
    assert f"Measured on the {(frame.k == 3).sum()} rows of t.csv where k = 3" in text


def pictures_of(model, monkeypatch):
    """The report's words; and its pictures' axes, in order, by name."""
    found = {}

    def picture(draw, name, caption):
        found.setdefault(name, []).append(axes := Figure().add_subplot())
        draw(axes)
        return "picture"

    monkeypatch.setattr(variables, "picture", picture)
    model.report("m.html")
    return words(Path("m.html").read_text(encoding="utf-8")).partition("Details")[0], found


def test_its_pictures_go_along_the_columns_themselves(con, frame, monkeypatch):
    frame = frame.assign(age=frame.z * 30, day=np.datetime64("2024-01-01") + np.arange(600), flag=frame.k // 3)
    formula = "count ~ ns(log(age), 2) + ns(day, 2) + flag + ns(exposure, 2)"
    model = sqlglm.fit(con, frame, formula, family="poisson", exposure="exposure")
    _, found = pictures_of(model, monkeypatch)
    curve, tenths = (axes.lines[0] for axes in found["age"])
    assert curve.get_xdata()[[0, -1]] == pytest.approx([frame.age.min(), frame.age.max()])
    assert curve.get_ydata()[0] == pytest.approx(np.mean(model.scores(frame.assign(age=frame.age.min(), exposure=1))))
    assert tenths.get_xdata()[0] == pytest.approx(frame.age.quantile(0.05), rel=0.02)
    assert all(str(axes.lines[0].get_xdata()[0]).startswith("2024-0") for axes in found["day"])
    assert [each.get_text() for each in found["flag"][0].get_xticklabels()] == ["no", "yes"]
    assert np.ptp(found["exposure"][0].lines[0].get_ydata()) > 1


def test_an_interaction_shows_a_typical_change_and_no_column_of_a_basis(con, frame, monkeypatch):
    model = sqlglm.fit(con, frame.assign(income=frame.x * 1e4), "level ~ (poly(z, 2) + income) * C(y)")
    text, found = pictures_of(model, monkeypatch)
    assert text.count("poly(") == 1 and found["z with y"][0].get_title("left") == "z with y"
    assert f"income:y[1], 10,000 higher {1e4 * model.coef['income:y[1]']:+.3g}" in text


def test_it_states_the_base_rates_of_trials_and_of_classes(con, frame, monkeypatch):
    text, found = pictures_of(sqlglm.fit(con, frame, "cbind(w, k) ~ i(y, ref = 0)", family="binomial"), monkeypatch)
    assert f"{frame.w.sum() / (frame.w + frame.k).sum():.1%} of the trials count towards w" in text
    assert len(found["y"]) == 2  # the event study, and actual against expected
    text, _ = pictures_of(sqlglm.fit(con, frame, "k ~ x", family="multinomial"), monkeypatch)
    assert f"The outcome is 1 in {(frame.k == 1).mean():.1%}, 2 in {(frame.k == 2).mean():.1%}, 3 in" in text


@pytest.mark.parametrize("kind", ["frame", "relation", "arrow"])
@pytest.mark.quick(kind="frame")
def test_rows_held_in_python_are_measured_and_never_shown(con, frame, kind):
    later = frame.assign(customer="Mrs Private").head(300)
    source = {"frame": later, "relation": con.from_df(later), "arrow": con.from_df(later).to_arrow_table()}[kind]
    sqlglm.fit(con, frame, "y ~ x").report("m.html", source)
    text = words(Path("m.html").read_text(encoding="utf-8"))
    assert "Measured on the 300 rows of the table given." in text and "Private" not in text


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (sqlglm.fit, "y ~ ns(z, 3) + x + g", {"weights": "w"}),
        (sqlglm.fit, "count ~ z + I(z^2) + x * g", {"family": "negative_binomial"}),
        (sqlglm.fit, "level ~ log(z) + g", {}),
        (sqlglm.cpm, "k ~ poly(z, 2) + x", {}),
    ],
)
@pytest.mark.quick(formula="y ~ ns(z, 3) + x + g")
def test_a_curve_from_bins_is_that_of_means(con, small, monkeypatch, function, formula, options):
    model, points = function(con, "t", formula, **options), [1.1, 2.0, 2.9]
    expected = model.means("z", at=points)
    monkeypatch.delattr(curves, "average_predictions")  # which would visit every row at every point
    found = curves.prediction_curves(model._fitted, {"z": points}, {})["z"]
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-7)
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=1e-3)


def test_the_report_shares_its_passes(con, monkeypatch, tmp_path):
    store(con, mixed_frame(110_000))
    model, passes, run = sqlglm.fit(con, "t", "y ~ ns(z, 3) + x + g"), [], Rows.run
    monkeypatch.setattr(Rows, "run", lambda self, *arguments: passes.append(arguments[1]) or run(self, *arguments))
    model.report(tmp_path / "page.html")
    assert passes.count("binning the scores") == 1
    assert len(passes) <= 9  # the check, the bins, the AUC, the lift, the spreads, one curve and three variables
