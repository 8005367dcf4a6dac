"""The text of a model's summary."""

from collections.abc import Sequence

from sqlglm.errors import printable
from sqlglm.kinds.summary import number_text, p_value_text
from sqlglm.record import Record, effect_label


def summarise(record: Record) -> str:
    heading, rows, footing = record.kind.sections(record)
    footing += [f"Warning: {warning}" for warning in record.warnings]
    tables = (line for each in (rows, *further_tables(record)) for line in (*aligned(each), ""))
    return "\n".join([*map(printable, heading), "", *tables, *map(printable, footing)])


def further_tables(record: Record) -> list[list[list[str]]]:
    """Return the summary's tables of smooths and of random effects, if any, each as rows of text under a header."""
    tables = []
    if record.traits.has_smooths:
        tables.append([["smooth", "edf", "chi-square" if record.t_degrees is None else "F", "p value", ""]])
        for row in record.tables["smooths"].to_pylist():
            numbers = [
                number_text(row["edf"], ".2f"),
                number_text(row["statistic"], ".2f"),
                p_value_text(row["p_value"]),
            ]
            tables[-1].append([printable(row["term"]), *numbers, ""])
    if record.traits.has_random_effects:
        variances = record.tables["variances"].to_pylist()
        tables.append([["random effect", "std dev", "correlations" * any(row["correlations"] for row in variances)]])
        for row in variances:
            name = row["group_name"] if row["term"] is None else effect_label(row["group_name"], row["term"])
            correlations = " ".join(number_text(each, ".3f") for each in row["correlations"])
            tables[-1].append([printable(name), number_text(row["std_dev"], ".6g"), correlations])
    return tables


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a table as lines of text, with its first and last columns aligned left and the others right."""
    widths = [max(map(len, entries)) for entries in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]).rstrip() for row in rows
    ]
