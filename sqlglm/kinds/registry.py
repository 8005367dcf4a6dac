"""The kinds by name. A model's kind is chosen here once, from its call, and is then saved with it."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglm.errors import SqlglmError
from sqlglm.kinds.base import Kind
from sqlglm.kinds.classes import Classes
from sqlglm.kinds.grouped.kind import Grouped
from sqlglm.kinds.mean import Mean
from sqlglm.kinds.ordinal.kind import Ordinal
from sqlglm.options import Options

KINDS: dict[str, Kind] = {kind.name: kind for kind in (Mean(), Classes(), Ordinal())}


def kind_asked(options: Options, formula: str | None) -> Kind:
    """Return the kind of model that a call asks for. It is a model of a mean, unless another kind claims the call."""
    single = next((kind for kind in KINDS.values() if kind.is_asked_for(options.family, formula or "")), Mean())
    return single if options.by is None else Grouped(single)


def kind_of_family(family: str, is_grouped: bool = False) -> Kind:
    """Return the kind of a saved model by its family, for where the kind's own name was not saved or is not at hand."""
    single = kind_asked(Options(family=family), None)
    return Grouped(single) if is_grouped else single


def kind_named(names: Sequence[str]) -> Kind:
    """Return the kind whose `layers` were saved under these names."""
    single, *outer = names
    if single not in KINDS or outer not in ([], [Grouped.name]):
        raise SqlglmError(f"This model is of the kind {' '.join(names)!r}, which this sqlglm lacks. Upgrade it.")
    return Grouped(KINDS[single]) if outer else KINDS[single]
