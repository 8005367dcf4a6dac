"""This module turns a record into JSON and back. The JSON is the `specification` column of sqlglm_models."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.engines.base import ColumnType
from sqlglm.engines.zones import portable_zone
from sqlglm.formula.bases import Expansion
from sqlglm.formula.design import Equation, Predictor
from sqlglm.formula.scanner import FORMAT_1_OPERATORS, scan, substituted
from sqlglm.kinds.base import Kind
from sqlglm.kinds.registry import kind_named, kind_of_family
from sqlglm.record import HISTORY, Origin, RandomColumns, Record, ResponseTexts, Scale, Specification, Spelling

FORMAT_VERSION = 3
_UNSAVED = ("effects", "effects_view", "saved_as", "saved_in")
# PostgreSQL's AT TIME ZONE reads these names as fixed offsets, with no summer time.
_FIXED_ZONES = {"CET": "Etc/GMT-1", "MET": "Etc/GMT-1", "EET": "Etc/GMT-2", "WET": "UTC"}


def to_json(record: Record) -> str:
    """Return the record as JSON, without its covariance, tables and sample, which are too large for text."""
    return json.dumps(_to_dict(record))


def _to_dict(record: Record) -> dict[str, Any]:
    return {
        **{
            name: value
            for name, value in asdict(replace(record.specification, effects=None)).items()
            if name not in _UNSAVED
        },
        "kind": [each.name for each in record.kind.layers],
        "method": record.method,
        "source": record.source,
        "coefficients": record.coefficients.tolist(),
        "t_degrees": record.t_degrees,
        "alpha_covariances": record.further_covariances,  # the key is older than the other further parameters
        "intercept_covariance": record.intercept_covariance,
        "checksums": record.checksums,
        "origin": asdict(record.origin),
        "notes": record.notes,
        "figures": record.figures,
        "remarks": record.remarks,
        "route": record.route,
        "route_reason": record.route_reason,
        "warnings": record.warnings,
        "history": record.history.to_pylist(),
        "has_sample": record.sample is not None,
        "tables": {name: table.column_names for name, table in record.tables.items()},
        "undefined": record.undefined,
        "members": {
            place: _to_dict(each)
            | {
                "covariance": each.covariance.ravel().tolist(),
                "rows": {name: rows.to_pydict() for name, rows in each.tables.items()},
            }
            for place, each in record.members.items()
        },
    }


def from_json(
    text: str,
    covariance: Array | Sequence[float],
    read_table: Callable[[str, list[str]], pa.Table],
    read_sample: Callable[[], pa.Table],
) -> Record:
    """Return the record in JSON of any saved format, given its flattened covariance, which is saved apart.

    `read_table` returns one of its tables from the name and the columns, and `read_sample` returns its sample.
    """
    return _from_dict(_migrated(json.loads(text)), covariance, read_table, read_sample)


def _from_dict(
    content: dict[str, Any],
    covariance: Array | Sequence[float],
    read_table: Callable[[str, list[str]], pa.Table],
    read_sample: Callable[[], pa.Table],
) -> Record:
    specification = Specification(
        kind=_kind(content),
        formula=content["formula"],
        family=content["family"],
        link=content["link"],
        settings=content["settings"],
        observed=ResponseTexts(**content["observed"]),
        scale=content["scale"] and Scale(**_frozen(content["scale"])),
        columns={name: ColumnType(**_frozen(fields)) for name, fields in content["columns"].items()},
        time_zone=content["time_zone"],
        ranges={name: tuple(ends) for name, ends in content.get("ranges", {}).items()},
        classes=tuple(content.get("classes", ())),
        groups=tuple(content.get("groups", ())),
        absorbed=content.get("absorbed", {}),
        random=tuple(
            RandomColumns(each["group"], Equation(**_frozen(each["equation"])), each["terms"])
            for each in content.get("random", ())
        ),
        reading=_frozen(content.get("reading", {})),
        constants=_frozen(content.get("constants", {})),
        null_vector=tuple(content["null_vector"]),
        site_spellings=content["site_spellings"],
        inputs={name: Spelling(**spelling) for name, spelling in content["inputs"].items()},
        predictors=tuple(map(_predictor, content["predictors"])),
        equations=tuple(Equation(**_frozen(equation)) for equation in content["equations"]),
        offsets=_frozen(content["offsets"]),
    )
    size = math.isqrt(len(covariance))
    return Record(
        specification=specification,
        method=content["method"],
        source=content["source"],
        coefficients=np.array(content["coefficients"], float),
        covariance=np.array(covariance, float).reshape(size, size),
        t_degrees=content["t_degrees"],
        further_covariances=tuple(content["alpha_covariances"]),
        intercept_covariance=tuple(content.get("intercept_covariance", ())),
        checksums=content.get("checksums", {}),
        origin=Origin(**_frozen(content["origin"])) if "origin" in content else _inferred_origin(content),
        notes=tuple(content["notes"]),
        figures=content["figures"],
        remarks=tuple(content["remarks"]),
        route=content.get("route"),
        route_reason=content.get("route_reason"),
        warnings=tuple(content["warnings"]),
        history=pa.Table.from_pylist(content["history"], HISTORY),
        tables={name: read_table(name, columns) for name, columns in content["tables"].items()},
        sample=read_sample() if content["has_sample"] else None,
        undefined=tuple(content.get("undefined", ())),
        members={int(place): _member(each) for place, each in content.get("members", {}).items()},
    )


def _kind(content: dict[str, Any]) -> Kind:
    """Return the saved model's kind. If that was not saved, it follows from the family and any groups."""
    return (
        kind_named(content["kind"])
        if "kind" in content
        else kind_of_family(content["family"], bool(content.get("groups")))
    )


def _member(content: dict[str, Any]) -> Record:
    """Return the record of a group that was fitted alone, whose JSON holds its covariance and its tables too."""
    return _from_dict(content, content["covariance"], lambda name, _: pa.table(content["rows"][name]), pa.table)


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Return a saved model's parsed JSON, brought from an earlier format up to the present one.

    Format 1 kept only the kind of each column. What it did not record stays unset, so the scored source still decides.
    """
    if "time_zone" in content:
        if "members" not in content and any(each.get("name") == "timestamptz" for each in content["columns"].values()):
            zone = content["time_zone"]  # which format 2 kept as PostgreSQL spelt it, and AT TIME ZONE then read it
            return content | {"time_zone": zone and _FIXED_ZONES.get(zone, portable_zone(zone, west_is_positive=True))}
        return content
    columns = {name: {"kind": kind} for name, kind in content["columns"].items()}
    return content | {
        "columns": columns,
        "inputs": {name: each | {"text": _bitwise(each["text"])} for name, each in content["inputs"].items()},
        "observed": {name: text and _bitwise(text) for name, text in content["observed"].items()},
        "time_zone": None,
        "null_vector": [],
        "site_spellings": {},
    }


def _inferred_origin(content: dict[str, Any]) -> Origin:
    """Return the origin of a model saved without its options, inferring them from its remarks and expressions."""
    observed, remarks = content["observed"], " ".join(content["remarks"])
    weights = (
        re.sub(r"^\((.*)\) \* \(\(.*", r"\1", observed["weights"])
        if "nullif((" in observed["response"]
        else observed["weights"]
    )
    clustered = re.search(r"clustered by (.+?) \([\d,]+ clusters", remarks)
    options = {
        **{
            name: value
            for name, value in content["settings"].items()
            if name != "alpha" or not content["alpha_covariances"]
        },
        "family": None if content["scale"] or "No family was given" in remarks else content["family"],
        "weights": weights,
        "frequency": observed["frequency"],
        "where": observed["where"],
        "se": "robust" if "are robust" in remarks else None,
        "cluster": clustered and clustered[1],
        "levels": content["figures"].get("n_levels") if content["method"] == "bin" else None,
    }
    return Origin(content["formula"], {name: value for name, value in options.items() if value not in (None, "1")})


def _bitwise(text: str) -> str:
    """Return an expression saved in format 1, with operators respelt so that they keep their meaning from then."""
    operators = (token for token in scan(text) if token.text in FORMAT_1_OPERATORS)
    return substituted(text, {token: f" {FORMAT_1_OPERATORS[token.text]} " for token in operators})


def _predictor(saved: dict[str, Any]) -> Predictor:
    fields = _frozen(saved)
    return Predictor(**fields | {"expansion": fields.get("expansion") and Expansion(**fields["expansion"])})


def _frozen(value: Any) -> Any:
    """Return a parsed JSON value with every list in it turned into a tuple."""
    if isinstance(value, dict):
        return {name: _frozen(item) for name, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
