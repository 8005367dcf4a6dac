"""What the text of a cell can mean. The patterns suit both Python's regular expressions and DuckDB's."""

import re

ERRORS = ("#div/0!", "#n/a", "#name?", "#null!", "#num!", "#ref!", "#value!", "#spill!", "#calc!", "#nv", "#wert!")
MISSING = ("", "na", "n/a", "<na>", "nan", "null", "\\n", *ERRORS)
NO_NUMBER = ("-", "--", "\u2013", "\u2014", ".", "..", "...", ":", "?", "none", "missing", "n.a.", "nd", "-nan")
SPACES = " \t\r\n\0\u00a0\u202f\u2009\ufeff"  # around a cell
SUM_WORDS = (
    "(sub-? ?)?totals?|sum|(zwischen)?summe|(ins)?gesamt(ergebnis|summe)?|totale|totaal|somme|suma|合計|合计|итого"
)
TOTAL = rf"(?i)(.{{1,40}} )?({SUM_WORDS})( .{{1,40}})?:?"
STATISTIC = r"(?i)(mean|average|avg|median|sd|std\.? ?(dev)?\.?|stdev|min(imum)?|max(imum)?|count|n):?"
CURRENCIES = "$€£¥₹₩₽₺₪฿₫₴"
_NUMBER_LIKE = re.compile(rf"[-+(\u2212{CURRENCIES} ]*[.,]?\d[\d\s.,'/:eET+-]*[)%{CURRENCIES}]{{0,2}}")


def is_number(cell: str) -> bool:
    """Loosely: enough to tell a row of data from a heading."""
    return bool(_NUMBER_LIKE.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING + NO_NUMBER
