"""The airline analysis of Zheng, Li and Yang (2024, section 5.2): the link, then the terms.

Run: python -m examples.airline
"""

import sqlglm
from examples.flights_data import DELAY_MODEL, load_flights

con = sqlglm.connect()
load_flights(con)
formula = f"{DELAY_MODEL} + dep_delay + air_time"

by_link = sqlglm.select_link(con, "flights", formula, criterion="cv", loss="log_loss")
con.from_arrow(by_link.candidates).select("link, aic, bic, cv, chosen").show()

by_terms = sqlglm.select_terms(con, "flights", formula, link=by_link.link, criterion="bic", screen=True)
con.from_arrow(by_terms.candidates).select("formula, bic, exact, chosen").show(max_width=160)
print(by_terms)
