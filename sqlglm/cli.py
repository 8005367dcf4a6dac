"""The command line under its earlier name, `sqlglm.cli.commands`, which the scripts of earlier releases import."""

import sys

from sqlglm.interfaces import cli
from sqlglm.interfaces.cli import commands

sys.modules[__name__], sys.modules[f"{__name__}.commands"] = cli, commands
