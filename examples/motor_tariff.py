"""What should a motor policy cost? From frequency and severity to a rating table. Run: python -m examples.motor_tariff

The data are Swedish third-party claims of 1977, from Hallin and Ingenbleek (1983), as Julian Faraway's R package has
them. A row is one cell of the tariff. That copy leaves out the cells with no claim, so the frequencies are a little
high.
"""

from pathlib import Path

import sqlglm

CELLS = Path(__file__).parent / "data" / "swedish_motor.csv"
FACTORS = "C(Kilometres) + C(Zone) + C(Bonus) + C(Make)"


def main() -> dict:
    con = sqlglm.connect()
    con.read_csv(str(CELLS)).create("cells")

    frequency = sqlglm.fit(con, "cells", f"Claims ~ {FACTORS}", family="quasipoisson", exposure="Insured")
    print("Every factor bears on how often a car claims:\n", frequency.anova("II").to_pandas())
    print("\nFrom the worst fifth of the exposure to the best:\n", frequency.lift(bins=5).to_pandas())

    severity = sqlglm.fit(
        con, "cells", f"I(Payment / Claims) ~ {FACTORS}", family="gamma", link="log", weights="Claims"
    )
    print("\nThe size of a claim varies far less:\n", severity.anova("II").to_pandas())

    often, dear = frequency.relativities(), severity.relativities()
    con.register("often", often)
    con.register("dear", dear)
    tariff = con.sql(
        """SELECT variable, level, often.exposure, often.relativity AS frequency, dear.relativity AS severity,
                  often.relativity * dear.relativity AS premium
           FROM often JOIN dear USING (variable, level) ORDER BY ALL"""
    ).df()
    print("\nThe rating table:\n", tariff.round(3).to_string(index=False))

    frequency.plot("terms").savefig("motor_tariff.png")
    return {f"{row.variable} {row.level}": row.premium for row in tariff.itertuples()}


if __name__ == "__main__":
    main()
