import pytest

from sqlglm import SqlglmError
from sqlglm.formula.parser import parse_formula
from sqlglm.formula.terms import Names

NAMES = Names(["y", "a", "b", "c", "Mixed Case", "d.e"])


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("y ~ a + b + a", "1 a b"),
        ("y ~ a * b", "1 a b a:b"),
        ("y ~ b:a + a + b", "1 a b b:a"),
        ("y ~ a / b", "1 a a:b"),
        ("y ~ (a + b) / c", "1 a b a:b:c"),
        ("y ~ a + b %in% a", "1 a a:b"),
        ("y ~ (a + b + c)^2", "1 a b c a:b a:c b:c"),
        ("y ~ (a + b + c)^2 - a:b", "1 a b c a:c b:c"),
        ("y ~ a^2", "1 a"),
        ("y ~ a - 1", "a"),
        ("y ~ -1 + a", "a"),
        ("y ~ a + -1", "a"),
        ("y ~ 0 + a + 1", "1 a"),
        ("y ~ 1", "1"),
        ("log(y) ~ . - c - `mixed case`", "1 a b d.e"),
        ('Y ~ A + "Mixed Case" + d.e', "1 a Mixed Case d.e"),
        ("y ~ I(a + b) + I(a+b) + log(c):a", "1 I(a + b) log(c):a"),
        ("y ~ a + offset(log(b))", "1 a"),
    ],
)
def test_terms(text, terms):
    (part,) = parse_formula(text, NAMES).parts
    names = [":".join(variable.name for variable in term) for term in part.terms]
    assert " ".join(["1"] * part.intercept + names) == terms


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y + a", "one '~'"),
        ("y ~ a +", "missing"),
        ("y ~ (a + b", "never closed"),
        ("y ~ a b", "Unexpected 'b'"),
        ("y ~ a + 2", "Unexpected '2'"),
        ("y ~ a^b", "whole number"),
        ("y ~ `a", "quote"),
        ("y ~ aa", "Did you mean 'a'"),
        ("y ~ y + a", "also a predictor"),
        ("y ~ a:offset(b)", "interaction"),
        ("y ~ a - offset(b)", "subtracted"),
        ("y ~ a + (1 | b | a)", "one bar"),
        ("cbind(a) ~ b", "two arguments"),
        ("y ~ " + "(" * 101 + "a" + ")" * 101, "limit of 100"),
        ("y ~ a" + " + a" * 30_000, "limit is 100,000"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes(text, message):
    with pytest.raises(SqlglmError, match=message):
        parse_formula(text, NAMES)


def test_an_explosive_expansion_is_refused_before_it_is_built():
    names = [f"x{index}" for index in range(200)]
    with pytest.raises(SqlglmError, match="limit of 5,000"):
        parse_formula(f"y ~ ({' + '.join(names)})^9", Names(["y", *names]))


@pytest.mark.parametrize(
    ("first", "second", "count"),
    [
        ("log(X)", "log(x)", 2),
        ("I(X.abs())", "I(x.abs())", 2),
        ("I(`x + g`)", "I(x + g)", 2),
        ("I(g == 'A')", "I(g == 'a')", 2),
        ('I(g == "A")', 'I(g == "a")', 2),
        ("I(g == $$A$$)", "I(g == $$a$$)", 2),
        ("log(g)", "LOG( `G` )", 1),
    ],
)
def test_terms_are_merged_only_if_they_mean_the_same(first, second, count):
    (part,) = parse_formula(f"y ~ {first} + {second}", Names(["y", "X", "x", "g", "x + g"])).parts
    assert [variable.name for (variable,) in part.terms] == [first, second][:count]
