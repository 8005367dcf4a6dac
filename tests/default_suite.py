"""The rule that chooses the cases of the default suite, which `make test` runs. `make test-all` runs every case.

Every case is in the default suite, with two exceptions. Each case that is left out gets the mark `thorough`.

A test whose cases would take too long names the quick ones, by their ids or by the values of their parameters:

    @pytest.mark.quick("zip", "cpm")                  the cases that have either id
    @pytest.mark.quick(seed=[0, 3], pushdown=True)    those with either seed, and with pushdown=True

Several such marks add up. A test that needs more than DuckDB says so, as in `@pytest.mark.needs("a browser")`, unless
its fixtures or its id already name a server.
"""

import re

import pytest

SERVERS = {"postgres", "postgres_address", "spark", "mariadb"}  # the fixtures that start one
COLLECTED = pytest.StashKey[list[pytest.Item]]()  # every case, before any is deselected


def parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def case_id(item):
    return item.callspec.id if hasattr(item, "callspec") else ""


def needs_more_than_duckdb(item):
    names = {*item.fixturenames, *re.findall(r"[a-z]+", case_id(item))}
    return bool(names & SERVERS or item.get_closest_marker("needs"))


def has_id(item, name):
    """Return whether the name is a whole part of the case's id, whose parts pytest joins with hyphens."""
    return f"-{name}-" in f"-{case_id(item)}-"


def alternatives(wanted):
    return wanted if isinstance(wanted, (list, range)) else [wanted]


def is_named_by(mark, item):
    """Return whether a `quick` mark names the case."""
    has_values = all(parameters(item)[name] in alternatives(wanted) for name, wanted in mark.kwargs.items())
    return has_values and (not mark.args or any(has_id(item, name) for name in mark.args))


def mark_thorough_cases(items):
    for item in items:
        marks = list(item.iter_markers("quick"))
        if needs_more_than_duckdb(item) or (marks and not any(is_named_by(mark, item) for mark in marks)):
            item.add_marker(pytest.mark.thorough)
