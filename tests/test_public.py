"""The public functions explain themselves, and agree with the declared options."""

import doctest
import inspect
import subprocess
import sys

import matplotlib
import pytest

import sqlglm
from sqlglm import SqlglmError, options
from sqlglm.families.links import LINKS
from sqlglm.families.registry import FAMILIES

matplotlib.use("agg")

METHODS = [each for name, each in vars(sqlglm.Model).items() if inspect.isfunction(each) and not name.startswith("_")]
PUBLIC = [*filter(inspect.isfunction, (getattr(sqlglm, name) for name in sqlglm.__all__)), sqlglm.Sites, *METHODS]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
@pytest.mark.quick("fit", "cpm", "connect", "predict", "update")
def test_help_explains_every_parameter_and_its_example_runs(function):
    text = inspect.getdoc(function)
    for name, parameter in inspect.signature(function).parameters.items():
        assert name == "self" or (f"\n{name}\n    " in text and parameter.annotation is not parameter.empty), name
    example = doctest.DocTestParser().get_doctest(text, {"sqlglm": sqlglm}, function.__name__, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.parametrize("function", options.FUNCTIONS)
def test_signatures_have_the_declared_options(function):
    parameters = inspect.signature(getattr(sqlglm, function)).parameters.values()
    assert {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY} == dict.fromkeys(
        options.accepted(function)
    )
    assert [each.name for each in parameters if each.kind is not each.KEYWORD_ONLY] == ["con", "source", "formula"]


def test_the_help_lists_every_family_and_link():
    for option, names in (("family", FAMILIES), ("link", LINKS)):
        assert set(names) <= set(options.DECLARED[option].help.replace(",", " ").replace(".", " ").split())


def test_a_misspelt_keyword_gets_the_nearest_match(con, small):
    model = sqlglm.fit(con, "t", "y ~ x")
    for call, message in [
        (lambda: sqlglm.cpm(con, "t", wieghts="w"), "mean 'weights'"),
        (lambda: sqlglm.cpm(con, "t", family="gamma"), "does not apply to cpm"),
        (lambda: model.tidy(exponentiated=True), "mean 'exponentiate'"),
        (lambda: sqlglm.Sites({"a": con}, minrows=3), "mean 'min_rows'"),
        (lambda: sqlglm.connect(thread=1), "mean 'threads'"),
    ]:
        with pytest.raises(SqlglmError, match=message):
            call()


def test_connect_takes_settings_as_keywords(tmp_path):
    with sqlglm.connect(tmp_path / "a.duckdb", threads=1, memory_limit="2GB", config={"default_order": "desc"}) as con:
        found = con.sql("SELECT current_setting('threads'), current_setting('memory_limit'), list_sort([1, 2])")
        assert found.fetchall() == [(1, "1.8 GiB", [2, 1])]


def test_the_command_lines_help_imports_nothing_heavy():
    code = "import sys, sqlglm.interfaces.cli.commands; print({'numpy', 'duckdb', 'sqlglot'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_the_first_unknown_option_is_the_one_named(con):
    names = [f"option{number}" for number in range(20)]
    for given in (names, names[::-1]):
        with pytest.raises(SqlglmError, match=f"Unknown option '{given[0]}'"):
            sqlglm.fit(con, "t", "y ~ x", **dict.fromkeys(given))
