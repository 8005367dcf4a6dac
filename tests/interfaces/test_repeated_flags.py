"""A flag that is given twice counts twice where a list is taken, and is otherwise refused."""

import re

import click
import pytest

from sqlglm.interfaces.cli.commands import sqlglm
from tests.conftest import mixed_frame

FIT = ["fit", "t.csv", "level ~ x", "--format", "csv"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = mixed_frame(300).assign(firm=lambda f: f.index % 40, year=lambda f: f.index % 31)
    frame.assign(**{"year + 1": frame.year}).to_csv("t.csv", index=False)
    frame[["level", "x"]].to_csv("bare.csv", index=False, header=False)


@pytest.mark.parametrize(
    ("command", "flag", "values"),
    [
        (FIT, "--cluster", ["firm", "year"]),
        (FIT, "--penalty", ["0.001", "5"]),
        (FIT, "--skip", ["2-30", "50-60"]),
        (["describe", "t.csv"], "--missing", ["a", "b"]),
        (["select", "t.csv", "y ~ x"], "--links", ["probit", "cloglog"]),
    ],
)
@pytest.mark.quick(flag="--cluster")
def test_a_list_takes_every_value(run, command, flag, values):
    repeated = run(*command, flag, values[0], flag, values[1])
    assert repeated == run(*command, flag, ",".join(values)) != run(*command, flag, values[1])


def test_names_and_values_keep_their_order(run):
    names = ["--no-header", "--column-names", "level", "--column_names=x"]
    assert run("fit", "bare.csv", *FIT[2:], *names) == run(*FIT, "--db", "m.duckdb", "--name", "m")
    means = ["means", "m", "x", "--db", "m.duckdb"]
    assert run(*means, "--at", "2", "--at", "0,1") == run(*means, "--at", "2,0,1")


def test_each_cluster_may_be_a_column_with_any_name(run):
    assert run(*FIT, "--cluster", "firm", "--cluster", "year + 1") == run(*FIT, "--cluster", "firm,year")


def test_a_count_of_rows_is_not_taken_for_a_rows_number(run):
    assert "Give ranges" in run(*FIT, "--skip", "2", "--skip", "5-6", status=2)


def test_the_advice_on_skipped_rows_can_be_typed_as_it_is(run):
    run(*FIT, "--skip", "2-3,5")
    advice = re.search(r"To keep it, give (.*)\.", run.said)[1]
    assert run(*FIT, *advice.split()) == run(*FIT)


@pytest.mark.parametrize("name", sqlglm.commands)
def test_every_other_flag_is_refused(run, name):
    for flag in sqlglm.commands[name].params:
        if isinstance(flag, click.Option) and not flag.multiple:
            first, last = flag.opts[0], [*flag.opts, *flag.secondary_opts][-1]
            words = [first, last] if flag.is_flag else [first, "1", last, "2"]
            assert f"{last} is given 2 times" in run(name, *words, status=2)
