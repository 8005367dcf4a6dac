"""The name by which a dbt profile asks for the plugin."""

from sqlglm.interfaces.dbt import Plugin

__all__ = ["Plugin"]
