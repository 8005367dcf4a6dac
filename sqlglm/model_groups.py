"""The Models that `fit(..., by=)` returns."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from sqlglm import option_checks
from sqlglm.analysis.summary import summarise
from sqlglm.errors import SqlglmError, checks_keywords, unknown
from sqlglm.formula.design import Level, level_name
from sqlglm.model import Model
from sqlglm.record import GROUP_FIGURES, GROUPS
from sqlglm.scoring.groups import grouped_tidy, member


class _NoSuchGroup(SqlglmError, KeyError):
    """It is a KeyError too, so that `in` and `get` work."""

    __str__ = Exception.__str__


class _OnlyForOne(SqlglmError, AttributeError):
    """It is an AttributeError too, so that `hasattr` works."""


class Models(Mapping[Level, Model]):
    """A mapping from each group to its `Model`.

    `predict`, `to_sql`, `evaluate`, `lift` and `save` are as a Model's, with each row scored by its own group's.
    """

    def __init__(self, whole: Model) -> None:
        self._whole, self._record = whole, whole._record
        self._places = {label: place for place, label in enumerate(self._record.specification.groups)}
        self.formula, self.family, self.link = whole.formula, whole.family, whole.link
        self.to_sql, self.evaluate, self.lift, self.save = whole.to_sql, whole.evaluate, whole.lift, whole.save
        self.predict, self._fitted, self._reading = whole.predict, whole._fitted, whole._reading

    def __getitem__(self, group: Level) -> Model:
        if group not in self._places:
            raise _NoSuchGroup(str(unknown("group", group, map(level_name, self._places))))
        return Model(self._whole._con, member(self._record, self._places[group]), self._whole._source)

    def __iter__(self) -> Iterator[Level]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __getattr__(self, name: str) -> Any:
        if hasattr(Model, name) and not name.startswith("_"):
            raise _OnlyForOne(
                f"{name} is for one group's model. In Python, choose it first, as in models[group].{name}."
            )
        raise AttributeError(name)

    @checks_keywords
    def tidy(self, *, exponentiate: bool = False, conf_level: float = 0.95) -> pa.Table:
        """Return every group's terms, in the groups' order: the group, and then the columns of `Model.tidy`."""
        level = option_checks.real(0, 1)("conf_level", conf_level)
        return self._labelled(grouped_tidy(self._record, level, option_checks.flag("exponentiate", exponentiate)))

    def glance(self) -> pa.Table:
        """Return a row of figures for each group. Its `note` says why one has no fit, or a doubtful one."""
        return self._labelled(self._record.tables[GROUPS].select(["group_value", *GROUP_FIGURES]))

    def summary(self) -> str:
        """Return the models as text: how each term's estimate varies over the groups, and any warnings."""
        return summarise(self._record)

    def _labelled(self, table: pa.Table) -> pa.Table:
        """With the group in its own type, under its own name."""
        name, each = self._record.specification.grouping.name, len(table) // len(self)
        is_wide = any(isinstance(label, int) and abs(label) >= 2**63 for label in self)
        groups = pa.array(list(self), pa.decimal128(38) if is_wide else None)
        labels = groups.take([place for place in range(len(self)) for _ in range(each)])
        return table.set_column(0, "group_value" if name in table.column_names else name, labels)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def one_or_many(model: Model) -> Any:
    """A Model; or Models, where it was fitted by group."""
    return Models(model) if model._record.specification.groups else model
