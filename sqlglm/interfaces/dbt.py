"""The plugin for dbt-duckdb, with which one dbt model can fit and the next can score. Name it in profiles.yml."""

import duckdb
from dbt.adapters.duckdb.plugins import BasePlugin

from sqlglm.interfaces.table_functions.registration import add_functions


class Plugin(BasePlugin):
    def configure_connection(self, conn: duckdb.DuckDBPyConnection) -> None:
        add_functions(conn, refuses_views=True)

    def configure_cursor(self, cursor: duckdb.DuckDBPyConnection) -> None:
        """Give a cursor the table functions, since dbt runs each of its models on one.

        They refuse to be stored in a view, which is what dbt makes of a model unless it is told otherwise.
        """
        add_functions(cursor, refuses_views=True)
