"""A model of late flights on an Apache Superset dashboard, and then a refit that the charts follow.

Superset pins many packages, so give it an environment of its own, as docs/bi-tools.md says. Then, with the extra
test-engines, PostgreSQL and Chromium:

    python -m examples.superset_dashboard PATH/TO/bin/superset dashboard.png

Everything listens on this machine alone, and is gone when the script ends.
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psycopg
from playwright.sync_api import sync_playwright

import sqlglm
from examples.flights_data import load_flights
from examples.local_postgres import copy_to_postgres, postgres_server

VIEWS = """
CREATE VIEW odds_ratios AS
    SELECT term, exp(estimate) AS odds_ratio FROM sqlglm_coefficients WHERE model = 'late' AND position > 1;
CREATE VIEW lift AS SELECT bin, lift FROM sqlglm_lift WHERE model = 'late';
CREATE VIEW scored AS SELECT month, "ArrDel15" AS late, late_predict(flights) AS prediction FROM flights;
"""
CHARTS = {  # a view; and its chart's title, kind, axis and measures
    "odds_ratios": ("Odds of a late arrival, against the base level", "bar", "term", ["odds_ratio"]),
    "lift": ("Lift, from the riskiest tenth down", "bar", "bin", ["lift"]),
    "scored": ("Late flights by month: seen and expected", "line", "month", ["late", "prediction"]),
}


def publish(con: Any, postgres: Any, formula: str) -> list[float]:
    """Fit in DuckDB, and publish to the database that the dashboard reads. Returns the odds ratios."""
    model = sqlglm.fit(con, "flights", formula, name="late")
    model.lift(save=True)
    model.save("late", to=postgres)
    return model.tidy(exponentiate=True)["estimate"].to_pylist()[1:]


@contextmanager
def superset(program: str, password: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as home, socket.create_server(("127.0.0.1", 0)) as probe:
        port, settings = probe.getsockname()[1], Path(home) / "superset_config.py"
        probe.close()
        settings.write_text("WTF_CSRF_ENABLED = False\nTALISMAN_ENABLED = False\n")  # for this script's requests
        own = {"SUPERSET_HOME": home, "SUPERSET_CONFIG_PATH": str(settings), "SUPERSET_SECRET_KEY": secrets.token_hex()}
        quiet = {
            "env": os.environ | own | {"SCARF_ANALYTICS": "false"},
            "stdout": subprocess.DEVNULL,
            "stderr": subprocess.DEVNULL,
        }
        names = ["--username", "admin", "--firstname", "A", "--lastname", "Reader", "--email", "reader@example.org"]
        for step in (["db", "upgrade"], ["fab", "create-admin", *names, "--password", password], ["init"]):
            subprocess.run([program, *step], check=True, **quiet)
        with subprocess.Popen(
            [program, "run", "--host", "127.0.0.1", "--port", str(port), "--with-threads"], **quiet
        ) as server:
            try:
                while server.poll() is None and not _listens(port):
                    time.sleep(0.5)
                yield f"http://127.0.0.1:{port}"
            finally:
                server.terminate()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def make_dashboard(page: Any, site: str, address: str) -> int:
    def create(kind: str, **content: Any) -> int:
        reply = page.request.post(f"{site}/api/v1/{kind}/", data=content)
        assert reply.ok, reply.text()
        return reply.json()["id"]

    database = create("database", database_name="flights", sqlalchemy_uri=address)
    dashboard = create("dashboard", dashboard_title="Late flights", published=True)
    for view, (title, kind, axis, columns) in CHARTS.items():
        dataset = create("dataset", database=database, schema="public", table_name=view)
        metrics = [{"expressionType": "SQL", "sqlExpression": f"avg({each})", "label": each} for each in columns]
        chart = {"viz_type": f"echarts_timeseries_{kind}", "x_axis": axis, "metrics": metrics, "show_legend": True}
        chart |= {"datasource": f"{dataset}__table", "xAxisLabelRotation": 45 * (axis == "term"), "row_limit": 100}
        chart |= {"xAxisForceCategorical": True}
        source = {"datasource_id": dataset, "datasource_type": "table", "viz_type": chart["viz_type"]}
        create("chart", slice_name=title, params=json.dumps(chart), dashboards=[dashboard], **source)
    return dashboard


def charted(page: Any, url: str) -> dict[str, list[dict]]:
    """Open the dashboard, and return the rows that each chart was given, by its axis."""
    replies: list[Any] = []
    page.on("response", lambda reply: "/chart/data" in reply.url and replies.append(reply))
    page.goto(url)
    page.wait_for_function(f"document.querySelectorAll('.dashboard canvas').length >= {len(CHARTS)}", timeout=90_000)
    page.wait_for_timeout(2_000)  # for the bars to rise
    results = [reply.json()["result"][0] for reply in replies]
    return {each["colnames"][0]: each["data"] for each in results}


def main(program: str, picture: str) -> None:
    con, password = sqlglm.connect(), secrets.token_hex()
    load_flights(con)
    with (
        postgres_server() as address,
        psycopg.connect(address, autocommit=True) as postgres,
        superset(program, password) as site,
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium")) as browser,
    ):
        copy_to_postgres(con.table("flights"), postgres, "flights")
        ratios = publish(con, postgres, "ArrDel15 ~ origin + C(dep_block)")
        postgres.execute(VIEWS)
        page = browser.new_page(viewport={"width": 1_400, "height": 620})
        page.route(lambda url: not url.startswith((site, "data:", "blob:")), lambda route: route.abort())
        page.request.post(f"{site}/login/", form={"username": "admin", "password": password})
        url = f"{site}/superset/dashboard/{make_dashboard(page, site, address)}/"
        for refit in ("ArrDel15 ~ origin + C(dep_block) + C(quarter)", None):
            shown = charted(page, url)
            assert sorted(round(row["odds_ratio"], 6) for row in shown["term"]) == sorted(
                round(each, 6) for each in ratios
            )
            expected = [row["prediction"] for row in shown["month"]]
            print(
                f"{len(shown['term'])} odds ratios, a top lift of {max(row['lift'] for row in shown['bin']):.2f},",
                end=" ",
            )
            print(f"and expected shares from {min(expected):.3f} to {max(expected):.3f}")
            ratios = publish(con, postgres, refit) if refit else ratios
        page.screenshot(path=picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
