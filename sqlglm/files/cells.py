"""The words and patterns that give a cell's text a meaning. They suit Python's regular expressions and DuckDB's."""

import re

# A spreadsheet writes one of these where a formula fails.
ERRORS = ("#div/0!", "#n/a", "#name?", "#null!", "#num!", "#ref!", "#value!", "#spill!", "#calc!", "#nv", "#wert!")
MISSING = ("", "na", "n/a", "<na>", "nan", "null", "\\n", *ERRORS)  # These mean a missing value in any column.
# These mean a missing value among numbers or dates, but may be levels in a column of text.
NO_NUMBER = ("-", "--", "\u2013", "\u2014", ".", "..", "...", ":", "?", "none", "missing", "n.a.", "nd", "-nan")
SPACES = " \t\r\n\0\u00a0\u202f\u2009\ufeff"  # These characters are trimmed from both ends of a cell.
SUM_WORDS = (
    "(sub-? ?)?totals?|sum|(zwischen)?summe|(ins)?gesamt(ergebnis|summe)?|totale|totaal|somme|suma|合計|合计|итого"
)
TOTAL = rf"(?i)(.{{1,40}} )?({SUM_WORDS})( .{{1,40}})?:?"
STATISTIC = r"(?i)(mean|average|avg|median|sd|std\.? ?(dev)?\.?|stdev|min(imum)?|max(imum)?|count|n):?"
CURRENCIES = "$€£¥₹₩₽₺₪฿₫₴"
_NUMBER_LIKE = re.compile(rf"[-+(\u2212{CURRENCIES} ]*[.,]?\d[\d\s.,'/:eET+-]*[)%{CURRENCIES}]{{0,2}}")


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number, a date or a time, which is enough to tell data from a heading."""
    return bool(_NUMBER_LIKE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Return whether a cell would count as a missing value in a column of numbers."""
    return cell.lower() in MISSING + NO_NUMBER
