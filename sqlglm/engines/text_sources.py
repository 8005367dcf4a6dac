"""Code that gives DuckDB a CSV, Excel, Arrow, Stata, SPSS or SAS file as Parquet, typed as a model needs it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlglm.engines.base import ColumnType, FileUse
from sqlglm.engines.labelled import Mentions
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import RowError, SqlglmError, listing, warn
from sqlglm.files.cells import is_number
from sqlglm.files.copies import Folder, stamp
from sqlglm.files.options import ReadOptions
from sqlglm.files.parsed import MOST_NOTES, Files, Parsed, converted, typed_files
from sqlglm.files.readings import LABELS, Reading, blanked, for_scoring, text_reading, trimmed, without_codes
from sqlglm.files.typed import Labels
from sqlglm.files.workbook import without_exponent

# With a column's name after it, this names a copy of the column's cells as the file has them.
WRITTEN = "sqlglm_written_"
# A formula's dot stands for any column, and an escape may hide a column's name.
_MAY_NAME_ANY = re.compile(r"(?<![\w.`])\.(?![\w.`])|\\")
# This finds a column, {}, as the argument of a function of text or of a factor.
_AS_TEXT = r"(\b(C|replace|[lr]?trim|left|substr\w*|regexp\w*|split_part)|factor)\s*\(\s*[`\"]?{}(?!\w)"
# This finds a comparison such as rate = '5%'.
_COMPARED_WITH_TEXT = r"(?<!\w){}[`\"]?\s*([=!<>]+|%?in%?\s*c?\(|like)\s*['\"][^'\"]*%"


@dataclass(frozen=True)
class AsParquet:
    """The temporary Parquet copy of the user's files, with how its columns were read."""

    paths: Sequence[str]
    copy: Folder  # the folder of the paths, which lasts only while something refers to it
    readings: dict[str, Reading]  # one for each column in use
    notes: tuple[str, ...]
    items: Sequence[str] = ("*",)  # the columns, as a select list


def open_typed_source(files: Files, use: FileUse, catalogue: str | None) -> AsParquet:
    """Return Arrow, Stata, SPSS or SAS files as Parquet, with each labelled column as its labels or its codes.

    A column whose every value has a label is a factor in the order of its codes, unless an expression needs a number of
    it. In scoring, a column is read as it was in the fit.
    """
    if files.options != ReadOptions(encoding=files.options.encoding, missing=files.options.missing) and not use.fitted:
        raise SqlglmError(f"Of the options of reading, {files.format} files take only encoding= and missing=.")
    wanted = [name for name in files.names if use.all_columns or _is_used(name, use.expressions)] or files.names[:1]
    found = converted(files, tuple(wanted), catalogue, stamp(catalogue) if catalogue else ())
    items, notes, readings = [], [], {}
    fitted = {name.lower(): each.value_kind for name, each in use.fitted.items()}
    coded = {name: labels for name, labels in found.labels.items() if not isinstance(next(iter(labels)), str)}
    mentions = Mentions(files.names, coded, use)
    factors = [name for name in coded if name not in found.unlabelled and name.lower() not in fitted]
    texts = found.texts | {name for name in coded if fitted.get(name.lower()) == "text"}
    as_codes = mentions.needing_codes(factors, texts)
    for name in coded.keys() - texts - (set(factors) - as_codes):
        for label in (each for each in mentions.labels_compared(name) if not is_number(each)):
            code = next(code for code, own in coded[name].items() if own == label)
            raise RowError(
                f"{name!r} is read as numbers, so it cannot be compared with its label {label!r}. Write its code, "
                f"{code:.15g}, in the label's place."
            )
    for name in files.names:
        value, labels, fitted_type = identifier(name), found.labels.get(name), fitted.get(name.lower())
        if name not in found.filled:
            value = "CAST(NULL AS DOUBLE)"
        elif labels and name in as_codes:
            notes.append(
                f"{files.paths[0]}: {name!r} is used as a number, so it is read as its codes ({_few_labels(labels)}). "
                f"Where it should be a factor, write C({name})."
            )
        elif labels and fitted_type in (None, "text"):
            cases = " ".join(f"WHEN {literal(code)} THEN {literal(label)}" for code, label in labels.items())
            if name not in found.unlabelled:
                levels = ", ".join(map(literal, dict.fromkeys(labels.values())))
                value = f"CAST(CASE {value} {cases} END AS ENUM({levels}))"
                readings[name] = Reading("{0}", style=LABELS if name in coded else "")
            elif fitted_type or name not in coded:
                value = f"CASE {value} {cases} ELSE CAST({value} AS VARCHAR) END"
            elif name in found.labelled and _is_used(name, use.expressions):
                notes.append(
                    f"{files.paths[0]}: Only some values of {name!r} have labels ({_few_labels(labels)}), so it is "
                    "read as numbers. If any of them stands for no answer, list it in missing=."
                )
        items.append(f"{value} AS {identifier(name)}")
    for note in notes[:MOST_NOTES]:
        warn(note)
    return AsParquet(found.paths, found.folder, readings, tuple(notes[:MOST_NOTES]), items)


def _few_labels(labels: Labels) -> str:
    """Return a column's first few value labels for a warning, each as in "1 = small"."""
    return listing((f"{code:g} = {label}" for code, label in labels.items()), 4)


def open_text_source(files: Files, use: FileUse, at_site: bool) -> AsParquet:
    """Return CSV files or workbooks as Parquet with typed columns, and warn of whatever was skipped or guessed.

    With `at_site`, no warning quotes a file's rows.
    """
    files = _by_own_header(files, use) or files
    _check_is_split(files, use.expressions)
    fitted = {
        own: column_type
        for own in files.names
        for name, column_type in use.fitted.items()
        if name.lower() == own.lower()
    }
    used = [name for name in files.names if _is_used(name, use.expressions)]
    wanted = files.names if use.all_columns or use.as_written else used
    were_text = [name for name, column_type in fitted.items() if column_type.value_kind == "text"]
    parsed = files.parsed(wanted, as_text=wanted if use.as_written else were_text)
    found = parsed.readings(used if use.as_written else wanted)
    readings = {name: _as_used(name, reading, fitted.get(name), use) for name, reading in found.items()}
    guesses = [f"{files.paths[0]}: {each.note}" for name, each in readings.items() if each.note and name in used]
    notes = parsed.notes + guesses[:MOST_NOTES]
    vague = [f"{files.paths[0]}: Some rows were skipped, or a guess was made. Fit at that site alone to see which."]
    notes = vague if at_site and notes else notes
    for note in notes:
        warn(note)
    paths, folder = parsed.direct_paths, parsed.folder
    if not paths or use.as_written or not all(each.changes_nothing for each in readings.values()):
        paths, folder = typed_files(parsed, tuple(_columns(parsed, readings, use).items()))
    return AsParquet(paths, folder, readings, tuple(notes))


def _as_used(name: str, reading: Reading, fitted: ColumnType | None, use: FileUse) -> Reading:
    """Return the reading of a file's column, adjusted to how the model uses the column.

    In scoring, a column is read as it was in the fit. Percentages stay text where an expression takes them for text.
    """
    text = text_reading(use.options.missing)
    if (
        fitted is not None
        and fitted.file_style == LABELS
        and reading.is_number
        and not any(map(is_number, fitted.levels))
    ):
        return reading  # The file has codes where the fit had labels, and scoring refuses those.
    if fitted is not None:
        return for_scoring(reading, text, fitted.value_kind, fitted.file_style)
    if reading.is_percent and (use.is_format_1 or _is_in(_AS_TEXT, name, use.expressions)):
        return text
    if reading.is_percent and _is_in(_COMPARED_WITH_TEXT, name, use.expressions):
        note = f"{name!r} is compared with text, so its percentages are levels. To have numbers, write 5% as 0.05."
        return replace(text, note=note)
    return reading


def _check_is_split(files: Files, expressions: Sequence[str] | None) -> None:
    """Refuse a file whose one column has an unused name of several words, since its separator was likely missed."""
    name, *others = files.names
    if (
        not others
        and re.search(r"\w\W+\w", name)
        and expressions
        and not any(name.lower() in each.lower() or "." in each for each in expressions)
    ):
        raise RowError(f"{files.paths[0]!r} has only one column, {name[:100]!r}. If it has more, give separator=.")


def _by_own_header(files: Files, use: FileUse) -> Files | None:
    """Return the files to be scored by their own header, if it has every name that the model uses; or else None.

    A model's saved `column_names` go by position, and would misname the columns of a file in another order.
    """
    if not (use.fitted and use.options.column_names):
        return None
    files = replace(files, options=replace(use.options, header=None, column_names=None))
    needed = {name.lower() for name in use.options.column_names if _is_used(name, use.expressions)}
    with suppress(RowError):
        return files if needed <= set(map(str.lower, files.names)) else None
    return None


def _columns(parsed: Parsed, readings: dict[str, Reading], use: FileUse) -> dict[str, str]:
    """Return the SQL for each column of the typed Parquet copy, by name. A column that is not in use is NULL.

    With `use.as_written`, each column also comes as the text that the file has.
    """

    def cell(name: str, is_text: bool) -> str:
        if parsed.files.is_workbook and is_text and not (use.is_format_1 and name in readings):
            return without_exponent(parsed.column(name))
        return trimmed(parsed.column(name)) if parsed.direct_paths else parsed.column(name)

    def value(name: str) -> str:
        reading = readings.get(name)
        if reading is None:
            return "CAST(NULL AS VARCHAR)"
        if reading.changes_nothing and not parsed.files.is_workbook:
            return parsed.column(name)
        found = reading.of(blanked(cell(name, reading.is_text), use.options.missing))
        return without_codes(found, use.options.missing) if reading.is_number else found

    columns = {name: value(name) for name in parsed.names}
    if not use.as_written:
        return columns
    # A scored copy has one decimal mark, so a number with a comma gets a point, as the prediction has.
    may_have_commas = parsed.separator not in (",", "") or any(each.style == "," for each in readings.values())
    every = (parsed.readings(parsed.names) if may_have_commas else {}) | readings
    for name in parsed.names:
        text = f"nullif({cell(name, True)}, '')"
        pointed = f"if(regexp_matches({text}, '\\d'), translate({text}, ',.', '.'), {text})"
        has_commas = name in every and every[name].style == "," and not parsed.files.is_workbook
        columns[WRITTEN + name] = pointed if has_commas else text
    return columns


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", unicodedata.normalize("NFC", text).lower()))


def _is_used(name: str, expressions: Sequence[str] | None) -> bool:
    """Return whether any of the expressions may name this column. In doubt, or if they are None, the answer is yes."""
    return expressions is None or any(
        _MAY_NAME_ANY.search(text) or _words(name) <= _words(text) for text in expressions
    )


def _is_in(pattern: str, name: str, expressions: Sequence[str] | None) -> bool:
    """Return whether any expression matches the pattern, in which {} stands for the column's name."""
    return any(re.search(pattern.format(re.escape(name)), text, re.IGNORECASE) for text in expressions or ())
