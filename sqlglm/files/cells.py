"""What the text of a cell can mean. The patterns suit both Python's regular expressions and DuckDB's."""

import re

ERRORS = ("#div/0!", "#n/a", "#name?", "#null!", "#num!", "#ref!", "#value!", "#spill!", "#calc!", "#nv", "#wert!")
MISSING = ("", "na", "n/a", "<na>", "nan", "null", "\\n", *ERRORS)
NO_NUMBER = ("-", "--", "\u2013", "\u2014", ".", "..", "...", "?", "none", "missing", "n.a.", "nd", "-nan")
TOTAL = r"(?i)(grand |sub-? ?)?(totals?|sum|summe|gesamt|totale|totaal|somme|average|mean):?"
SUBTOTAL = r"(?i)sub-? ?total:?"

_NUMBER_LIKE = re.compile(r"[-+(\u2212$€£¥ ]*[.,]?\d[\d\s.,'/:eET+-]*[)%]?")


def is_number(cell: str) -> bool:
    """Loosely: enough to tell a row of data from a heading."""
    return bool(_NUMBER_LIKE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING + NO_NUMBER
