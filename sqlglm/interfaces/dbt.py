"""The plugin for dbt-duckdb, with which one model can fit and the next can score. Name it in a profile's plugins."""

import duckdb
from dbt.adapters.duckdb.plugins import BasePlugin

from sqlglm.interfaces.table_functions.registration import add_functions


class Plugin(BasePlugin):
    def configure_connection(self, conn: duckdb.DuckDBPyConnection) -> None:
        add_functions(conn, refuses_views=True)

    def configure_cursor(self, cursor: duckdb.DuckDBPyConnection) -> None:
        """dbt runs each model on a cursor, and makes it a view unless it is told otherwise."""
        add_functions(cursor, refuses_views=True)
