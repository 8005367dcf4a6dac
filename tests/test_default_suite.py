"""The default suite has a case of every test that needs only DuckDB, and fits every kind, family and link."""

import re
from collections import defaultdict
from pathlib import Path

import pytest

from benchmarks.designs import DESIGNS, DISTRIBUTIONS
from sqlglm.families.links import LINKS
from sqlglm.families.registry import FAMILIES
from tests.default_suite import COLLECTED, alternatives, has_id, is_named_by, needs_more_than_duckdb, parameters
from tests.every_kind import KINDS

TESTS = Path(__file__).parent
FITTING = ("tests/estimators/", "tests/kinds/", "tests/test_model.py")  # where a case fits what its parameters name


@pytest.fixture
def functions(request):
    """The cases of each test function, whether or not this run has deselected them."""
    if not any(TESTS.is_relative_to(Path(each).resolve()) for each in request.config.args):
        pytest.skip("needs all of tests/ to be collected; add -k default_suite to run nothing else")
    cases = defaultdict(list)
    for item in request.config.stash[COLLECTED]:
        cases[f"{item.parent.nodeid}::{item.originalname}"].append(item)
    return cases


def by_default(cases):
    return [item for item in cases if not item.get_closest_marker("thorough")]


def test_every_function_that_needs_only_duckdb_has_a_case(functions):
    on_duckdb = [name for name, cases in functions.items() if not all(map(needs_more_than_duckdb, cases))]
    assert [name for name in on_duckdb if not by_default(functions[name])] == []


def test_each_quick_mark_names_cases_that_exist_and_none_by_its_position(functions):
    for name, cases in functions.items():
        for mark in cases[0].iter_markers("quick"):
            named = [item for item in cases if is_named_by(mark, item)]
            numbered = rf"(^|-)({'|'.join(parameters(cases[0]))})\d+($|-)"  # pytest's id for a value that has no name
            for each in mark.args:
                assert any(has_id(item, each) for item in named) and not re.search(numbered, each), (name, each)
            for parameter, wanted in mark.kwargs.items():
                for value in alternatives(wanted):
                    assert value in [parameters(item)[parameter] for item in named], (name, value)


def test_every_kind_family_and_link_is_fitted(functions):
    cases = [item for name, own in functions.items() if name.startswith(FITTING) for item in by_default(own)]
    fits = [each for each in map(parameters, cases) if "message" not in each]  # which would be a refusal's
    kinds = [each["kind"] for each in fits if each.get("kind") in KINDS.values()]
    options = [*fits, *(each.get("options", {}) for each in fits), *(kind.options for kind in kinds)]
    assert [name for name, kind in KINDS.items() if kind not in kinds] == []
    named = {value for each in options for value in each.values() if isinstance(value, str)}
    assert {*FAMILIES, *LINKS} - named == set()


def test_the_papers_designs_are_fitted_under_each_link(functions):
    cases = by_default(functions["tests/estimators/glm/test_accuracy.py::test_the_papers_designs"])
    fitted = {(each["design"], each["link"]) for each in map(parameters, cases)}
    assert fitted == {(design, link) for design in DESIGNS for link in DISTRIBUTIONS}
