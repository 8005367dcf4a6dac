"""This module has `Models`, the mapping of groups to models that `fit(..., by=)` returns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.analysis.inference import anova
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.row_checks import RowsChanged
from sqlglm.analysis.shared_rows import SharedRows
from sqlglm.analysis.summary import summarise
from sqlglm.analysis.tables import with_group_as_text
from sqlglm.errors import SqlglmError, checks_keywords, listing, unknown, warn
from sqlglm.formula.design import Level, level_name
from sqlglm.kinds.grouped.kind import Grouped
from sqlglm.kinds.grouped.members import member
from sqlglm.kinds.grouped.table import GROUP_FIGURES, fitted_places, grouped_tidy
from sqlglm.model import Model
from sqlglm.options import checks
from sqlglm.record import GROUPS


class _NoSuchGroup(SqlglmError, KeyError):
    """This error says that a fit has no such group. It is a KeyError too, so that `in` and `get` work."""

    __str__ = Exception.__str__


class _OnlyForOne(SqlglmError, AttributeError):
    """This error says that only one group's model has an attribute. As an AttributeError, it lets `hasattr` work."""


class _AskedInTurn(Model):
    """This is one group's model during an analysis of every group, for which all share one snapshot of the rows."""

    shared: SharedRows

    @property
    def _fitted(self) -> ModelRows:
        return ModelRows(self.shared.engine, self._record, self._source, shared=self.shared)


class Models(Mapping[Level, Model]):
    """A mapping from each group to its `Model`.

    `predict`, `scores`, `to_sql`, `evaluate`, `lift`, `confusion`, `augment`, `plot`, `report` and `save` are as a
    Model's, with each row scored by its own group's. Each of the other tables gives each group's rows in turn, with the
    group first.
    """

    def __init__(self, whole: Model) -> None:
        self._whole, self._record = whole, whole._record
        self._places = {label: place for place, label in enumerate(self._record.specification.groups)}
        self.formula, self.family, self.link = whole.formula, whole.family, whole.link
        self.to_sql, self.evaluate, self.lift, self.save = whole.to_sql, whole.evaluate, whole.lift, whole.save
        self.predict, self._fitted, self._reading = whole.predict, whole._fitted, whole._reading
        self.augment, self.plot, self.confusion = whole.augment, whole.plot, whole.confusion
        self.scores, self.report = whole.scores, whole.report

    def __reduce__(self) -> tuple[Any, ...]:
        return Models, (self._whole,)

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
    def tidy(
        self, *, exponentiate: bool = False, conf_level: float = 0.95, intervals: str = "wald", source: Any = None
    ) -> pa.Table:
        """Return every group's terms, in the groups' order: the group, and then the columns of `Model.tidy`."""
        if checks.choice(("wald", "profile"))("intervals", intervals) == "profile":
            return self._asked(
                "tidy", exponentiate=exponentiate, conf_level=conf_level, intervals=intervals, source=source
            )
        level = checks.real(0, 1)("conf_level", conf_level)
        return self._labelled(grouped_tidy(self._record, level, checks.flag("exponentiate", exponentiate)))

    def anova(self, type: str | None = None, *, save: bool = False, **options: Any) -> pa.Table:
        """Return `Model.anova` for each group."""
        keep, type = self._whole._keeper(save, "anova"), type or anova.default_type(self._record)
        table = self._asked("anova", type, **options)
        keep(with_group_as_text(table), {"type": anova.type_name(type)})
        return table

    def effects(self, *, save: bool = False, **options: Any) -> pa.Table:
        """Return `Model.effects` for each group."""
        keep, table = self._whole._keeper(save, "effects"), self._asked("effects", **options)
        by, where = options.get("by"), options.get("where")
        keep(with_group_as_text(table, 1 + (by is not None)), {"group_column": by, "rows_where": where})
        return table

    def test(self, *hypotheses: str) -> pa.Table:
        """Return `Model.test` for each group."""
        return self._asked("test", *hypotheses)

    def contrast(self, variable: str, at: Sequence[Any] | None = None, **options: Any) -> pa.Table:
        """Return `Model.contrast` for each group."""
        return self._asked("contrast", variable, at, **options)

    def vif(self, **options: Any) -> pa.Table:
        """Return `Model.vif` for each group."""
        return self._asked("vif", **options)

    def relativities(self, **options: Any) -> pa.Table:
        """Return `Model.relativities` for each group."""
        return self._asked("relativities", **options)

    def means(self, variable: str | Sequence[str], at: Any = None, **options: Any) -> pa.Table:
        """Return `Model.means` for each group."""
        return self._asked("means", variable, at, **options)

    def update(self, formula: str | None = None, **options: Any) -> Models | Model:
        """Return the groups fitted again, as `Model.update` does. With by=None it is one model of them all."""
        return one_or_many(self._whole.update(formula, **options))

    def _asked(self, method: str, *arguments: Any, **options: Any) -> pa.Table:
        """Call this method of `Model` on each group's model, and return the tables stacked, with the group first."""
        return self._for_each(lambda model: getattr(model, method)(*arguments, **options), [self])

    def _for_each(self, answer: Callable[..., pa.Table], fits: Sequence[Models]) -> pa.Table:
        """Return the tables from `answer` stacked, with the group first, for each group that all these fits have.

        `answer` takes the group's model from each fit. A group that it refuses is left out, with a warning.
        """
        labels, tables, refusals = list(self), dict[int, pa.Table](), dict[Level, SqlglmError]()
        common = functools.reduce(np.intersect1d, (fitted_places(each._record) for each in fits)).tolist()
        with ExitStack() as stack:
            engines = {id(each._whole._con): each._whole._fitted.engine for each in fits}
            shared = {con: stack.enter_context(closing(SharedRows(each, len(common)))) for con, each in engines.items()}
            for place in common:
                try:
                    tables[place] = answer(*(each._in_turn(place, shared[id(each._whole._con)]) for each in fits))
                except RowsChanged:
                    raise
                except SqlglmError as error:
                    refusals[labels[place]] = error
                    for each in shared.values():
                        each.recover()
        if not tables:
            raise next(iter(refusals.values()), SqlglmError("No group was fitted in all of these models."))
        if refusals:
            warn(f"There is no result for the groups {listing(refusals, 5)}. {next(iter(refusals.values()))}")
        table = pa.concat_tables(tables.values(), promote_options="permissive")
        places = np.repeat(list(tables), [len(each) for each in tables.values()])
        return self._labelled(table.add_column(0, "group_value", pa.nulls(len(table))), places)

    def _in_turn(self, place: int, shared: SharedRows) -> Model:
        """Return the model of the group at this position, reading from the rows that all the groups share."""
        model = _AskedInTurn(self._whole._con, member(self._record, place), self._whole._source)
        model.shared = shared
        return model

    def glance(self) -> pa.Table:
        """Return a row of figures for each group. Its `note` says why one has no fit, or a doubtful one."""
        return self._labelled(self._record.tables[GROUPS].select(["group_value", *GROUP_FIGURES]))

    def summary(self) -> str:
        """Return the models as text: how each term's estimate varies over the groups, and any warnings."""
        return summarise(self._record)

    def _labelled(self, table: pa.Table, places: Array | None = None) -> pa.Table:
        """Return the table with its first column replaced by the groups' labels, in their own type and name.

        `places` has each row's group by position. By default every group in turn has equally many rows.
        """
        name, each = self._record.specification.grouping.name, len(table) // len(self)
        is_wide = any(isinstance(label, int) and abs(label) >= 2**63 for label in self)
        groups = pa.array(list(self), pa.decimal128(38) if is_wide else None)
        labels = groups.take(np.repeat(range(len(self)), each) if places is None else places)
        return table.set_column(0, "group_value" if name in table.column_names else name, labels)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._whole._repr_html_()


def one_or_many(model: Model) -> Any:
    """Return the model as `Models` if it was fitted by group, and otherwise as it is."""
    return Models(model) if isinstance(model._record.kind, Grouped) else model
