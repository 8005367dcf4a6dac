"""A year of flights arrives month by month. Each file is read once and then deleted, and the model keeps up.

Run: python -m examples.monthly
"""

import tempfile
from pathlib import Path

import duckdb
import numpy as np

import sqlglm
from examples.flights_data import DEPARTED_MODEL, largest_gap, load_flights


def main(folder: Path) -> dict[str, float]:
    """Tell the story in this folder, and return how far its last models are from those of all the flights."""
    archive, con = duckdb.connect(), sqlglm.connect(folder / "kept.duckdb")
    load_flights(archive)  # The archive only plays the supplier of the files, and checks the result.
    for month in range(1, 13):
        path = folder / f"2013-{month:02}.parquet"
        archive.sql(f"FROM flights WHERE month = {month}").write_parquet(str(path))
        sqlglm.represent(con, folder / "*.parquet", DEPARTED_MODEL, name="departures", gone="keep")
        sqlglm.represent(con, folder / "*.parquet", "ArrDel15 ~ origin + dow + dep_block", name="counts", gone="keep")
        path.unlink()
        model = sqlglm.fit(con, "departures", DEPARTED_MODEL, name="late")
        figures = model.glance()
        print(
            f"{path.stem}: {figures['n_obs']:7,} flights, {model.coef['dep_delay']:.5f} for each minute of delay, "
            f"within {figures['distance_from_mle']:.1g} standard errors"
        )
    full = sqlglm.fit(archive, "flights", DEPARTED_MODEL)
    other = "ArrDel15 ~ origin * C(dep_block) + C(dow)"  # The rows of its columns repeat, so any such model is exact.
    found = {
        "distance": largest_gap(model.tidy(), full.tidy()),
        "errors": float(np.abs(np.sqrt(model.vcov.diagonal() / full.vcov.diagonal()) - 1).max()),
        "stated": figures["distance_from_mle"],
        "exact": largest_gap(sqlglm.fit(con, "counts", other).tidy(), sqlglm.fit(archive, "flights", other).tidy()),
    }
    print(f"The estimates are {found['distance']:.1g} standard errors from those of all the flights.")
    print(f"Another model, of the columns that repeat, is {found['exact']:.0e} from its own.")
    con.close()
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
