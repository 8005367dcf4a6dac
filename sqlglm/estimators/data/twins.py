"""This module warns of twin levels: two levels of a factor that are probably one, spelt in two ways."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.estimators.data.variables import BY
from sqlglm.passes.profile import Profile
from sqlglm.record import Record
from sqlglm.translation.fields import Field


def twins_among_terms(profile: Profile) -> Iterator[str]:
    """Yield a warning for each ordinary factor with two levels that differ only trivially, as in case or spacing."""
    for name, levels in profile.levels.items():
        if texts := [each for each in levels if isinstance(each, str)]:
            yield from _twin_levels(profile.scan.fields[name], pa.chunked_array([texts]))


def twins_among_groups(keys: Mapping[str, Field], record: Record) -> Iterator[str]:
    """Yield a warning for each absorbed, random or `by` factor whose levels in the record include near duplicates."""
    specification, effects = record.specification, record.specification.effects
    if labels := [each for each in specification.groups if isinstance(each, str)]:
        yield from _twin_levels(keys[BY], pa.chunked_array([labels]))
    factors = {specification.inputs[name].text: factor for name, factor in specification.looked_up.items()}
    for text, key in {each.variable.text: each for each in keys.values()}.items():
        if effects is not None and text in factors and key.type.kind in ("text", "enum"):
            yield from _twin_levels(key, effects["level"].filter(pc.equal(effects["factor"], factors[text])))


def _twin_levels(factor: Field, levels: pa.ChunkedArray) -> Iterator[str]:
    """Yield a warning if two of these distinct levels differ only in case, spaces, a last stop or Unicode's forms."""
    texts = levels.cast(pa.string()).combine_chunks()
    words = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(texts, "NFKD"))))
    plain = pc.utf8_rtrim(pc.binary_join(words, " "), ".")
    if factor.variable.column is None:  # It may join several columns' values, as clinic:ward does.
        plain = pc.replace_substring_regex(plain, r"\.* ?: ?", ":")
    codes = pc.dictionary_encode(plain).indices.to_numpy()  # These count up from 0 until the first repeat.
    if (repeats := np.flatnonzero(codes != np.arange(len(codes)))).size:
        first, second = (texts[int(place)].as_py() for place in (codes[repeats[0]], repeats[0]))
        remedy = "give them one spelling in the source"
        if factor.variable.column is not None and first.lower().strip(" ") == second.lower().strip(" "):
            remedy = f"write lower(trim({factor.variable.text[:200]}))"
        yield (
            f"In {factor.name!r}, the levels {first[:60]!r} and {second[:60]!r} differ only in case or spaces, or as "
            f"little. They are kept apart. If they are one, {remedy}."
        )
