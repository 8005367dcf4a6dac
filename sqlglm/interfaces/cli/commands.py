"""The commands of the command line, with their arguments and help. actions.py does their work."""

from __future__ import annotations

import gc
import importlib
import io
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from types import ModuleType
from typing import Any

import click

from sqlglm import SqlglmError, SqlglmWarning, __version__
from sqlglm.errors import complain
from sqlglm.interfaces.follow_ups import FOLLOW_UPS, PARAMETERS, TABLES, FollowUp
from sqlglm.options import DECLARED, READING, accepted

_SOURCE = "SOURCE is a file (CSV, Parquet, xlsx, Stata and others), a glob in quotes, or a table of --db."
_FORMULA = 'FORMULA is R\'s, as in "y ~ x + group". Without one, y or else the first column is modelled on the others.'
_TOKEN = "Clients need a token. It is the variable SQLGLM_TOKEN, or else one is made and printed."
_DB = click.Option(["--db"], metavar="FILE", help="A DuckDB file, which holds tables and saved models.")
_NEEDED_DB = click.Option(["--db"], metavar="FILE", required=True, help="The DuckDB file in which models are saved.")
_NAME = click.Argument(["name"])
_OUTPUT = [
    click.Option(
        ["--format", "style"],
        type=click.Choice(["table", "csv", "json", "parquet"]),
        help="By default a table, or as the ending of --output says.",
    ),
    click.Option(["--output", "-o"], metavar="FILE", help="Write to this file."),
    click.Option(["--raw"], is_flag=True, help="In a CSV, put no apostrophe before text that a spreadsheet would run."),
]


# The options that take a list, whose flags may therefore be repeated
_LISTS = ("at", "cluster", "column_names", "links", "missing", "penalty", "skip")

_SHOWN_AS_FLAGS = (*READING, "gone", "part", "min_rows")


class _Command(click.Command):
    """A command that refuses a repeated flag, of which click would keep only the last value."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(given).items():
            if count > 1 and not (flag.multiple or flag.is_eager):
                names = " or ".join([*flag.opts, *flag.secondary_opts])
                ctx.fail(f"{names} is given {count} times, but takes no list. Give it once.")
        return super().parse_args(ctx, args)


def _as_one_list(_: click.Context, flag: click.Parameter, values: tuple[str, ...]) -> str | tuple[str, ...] | None:
    """Return the values of a repeated flag as one list, as if they had been given together with commas."""
    if len(values) < 2:
        return values[0] if values else None
    if flag.name == "cluster":  # a column's name may have a comma, so these are not joined
        return values
    if flag.name == "skip" and any(each.isdecimal() for each in values):
        raise click.BadParameter("A count of first rows cannot be one of several. Give ranges, as in --skip 1-2.")
    return ",".join(each.strip("[]") if flag.name == "penalty" else each for each in values)


def _limit_libraries(_: click.Context, __: click.Parameter, threads: int | None) -> int | None:
    """Set the environment variables that limit Arrow and BLAS to --threads, and return that number.

    The libraries read the variables as they load, which is after the flags are parsed.
    """
    if threads is not None:
        names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
        os.environ.update(dict.fromkeys(names, str(threads)))
    return threads


def _show_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from sqlglm.passes import sweep

        click.echo(f"sqlglm, version {__version__}, with {sweep.name()}")
        context.exit()


@click.group(
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 110,
        "token_normalize_func": lambda name: name.replace("_", "-"),
    }
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and exit.",
)
def sqlglm() -> None:
    """Regression where the data lives.

    \b
    sqlglm fit sales.csv "bought ~ price + region" --db models.duckdb --name buying
    sqlglm predict buying leads.csv --db models.duckdb --output scored.csv
    sqlglm report buying --db models.duckdb --output buying.html
    """


def _actions() -> ModuleType:
    """Import and return the module that does the commands' work.

    If the command line has the process to itself, the garbage collector is told to skip all that the import creates,
    which lasts until the process ends anyway.
    """
    is_own_process = _NoPandas in sys.meta_path
    if is_own_process:
        gc.disable()
    actions = importlib.import_module("sqlglm.interfaces.cli.actions")
    if is_own_process:
        gc.freeze()
        gc.enable()
    return actions


def _command(name: str, text: str, parameters: list[click.Parameter], action: str = "", **fixed: Any) -> None:
    """Add a command that calls the function `action` of actions.py, by default that of the command's own name.

    The function is given the user's arguments, and also the keywords in `fixed`.
    """

    def run(**given: Any) -> None:
        work: Callable[..., None] = getattr(_actions(), action or name)
        work(**fixed, **given)

    sqlglm.add_command(_Command(name, callback=run, params=parameters, help=text, short_help=text.partition("\n")[0]))


def _flag(name: str, value_type: type, meaning: str) -> click.Option:
    """Return the flag for an option of the Python interface, with `meaning` as its help."""
    flag = name.replace("_", "-")
    if value_type is bool:
        return click.Option([f"--{flag}/--no-{flag}"], default=None, help=meaning)
    if name in _LISTS:
        return click.Option([f"--{flag}"], multiple=True, callback=_as_one_list, help=meaning)
    alone = {"is_flag": False, "flag_value": "true"} if name == "screen" else {}
    return click.Option([f"--{flag}", *["-o"] * (name == "output")], type=value_type, help=meaning, **alone)  # type: ignore[arg-type]


def _flags(*functions: str) -> list[click.Option]:
    """Return a flag for each option that any of the named functions of the Python interface accepts."""
    meanings = {name: text for function in functions for name, text in accepted(function).items()}
    return [_flag(name, DECLARED[name].flag_type, meaning) for name, meaning in meanings.items()]


def _estimator(name: str, text: str, *functions: str) -> None:
    """Add a command that fits a model by the first of `functions`, and that has the flags of them all."""
    parameters = [click.Argument(["source"]), click.Argument(["formula"], required=False), _DB, *_flags(*functions)]
    _command(name, f"{text}\n\n{_SOURCE} {_FORMULA}", [*parameters, *_OUTPUT], "estimate", function=functions[0])


def _analysis(name: str, analysis: FollowUp) -> None:
    """Add the command for one method or table of a saved model, from its declaration in follow_ups.py."""
    arguments = [
        click.Argument([each], required=each != "source", nargs=-1 if PARAMETERS[each].is_list else 1)
        for each in analysis.arguments
    ]
    flags = [_flag(each, PARAMETERS[each].flag_type, PARAMETERS[each].help) for each in analysis.options]
    flags += _flags("describe") if analysis.reads_files else []
    rows = f"\n\n{_SOURCE} By default, the rows of the fit." if "source" in analysis.arguments else ""
    _command(name, analysis.help + rows, [_NAME, *arguments, _NEEDED_DB, *flags, *_OUTPUT], "analyse", function=name)


_command(
    "describe",
    f"List the columns of a source: each one's type as read, its missing values, and what it holds.\n\n{_SOURCE}",
    [click.Argument(["source"]), _DB, *_flags("describe"), *_OUTPUT],
)
_estimator("fit", "Fit a generalised linear model.", "fit")
_estimator("cpm", "Fit a cumulative probability model to an ordered outcome.", "cpm")
_estimator("subsample", "Fit to an A-optimal sample of the rows.", "subsample")
_estimator("select", "Choose among the formula's terms, or among --links.", "select_terms", "select_link")
_estimator("cv", "Cross-validate a model.", "cross_validate")
_command(
    "represent",
    "Reduce rows to representatives, which fit takes in their place.\n\nWith --name they join a table of --db that "
    "grows by parts. With --output they go into a file that a site can send, and the command says what that holds."
    f"\n\n{_SOURCE} {_FORMULA}",
    [click.Argument(["source"]), click.Argument(["formula"], required=False), _DB, *_flags("represent")],
)
_command(
    "predict",
    f"Score rows with a saved model.\n\n{_SOURCE}",
    [
        _NAME,
        click.Argument(["source"]),
        _NEEDED_DB,
        click.Option(
            ["--type"], help="response, link or probabilities; for a CPM also median, quantile or exceedance."
        ),
        click.Option(["--interval"], is_flag=True, help="Add std_error, conf_low and conf_high."),
        click.Option(["--conf-level"], type=float, default=0.95, help="The level of that interval."),
        click.Option(["--quantile"], type=float, help="For a CPM: predict this quantile."),
        click.Option(["--column"], help="The name of the new column; prediction by default."),
        click.Option(["--threshold"], help="For a CPM: predict the chance of exceeding this outcome."),
        *_flags("describe"),
        *_OUTPUT,
    ],
)
for _name, _declared in (FOLLOW_UPS | TABLES).items():
    _analysis(_name, _declared)
_SOURCE_FLAG = _flag("source", str, PARAMETERS["source"].help)
_command(
    "compare",
    "Compare saved models of the same rows.",
    [click.Argument(["names"], nargs=-1, required=True), _NEEDED_DB, _SOURCE_FLAG, *_OUTPUT],
)
_command(
    "update",
    'Refit a saved model with changes.\n\nIn FORMULA a dot is what the model has, as in ". ~ . - x".',
    [
        click.Argument(["model"]),
        click.Argument(["formula"], required=False),
        _NEEDED_DB,
        _SOURCE_FLAG,
        *_flags("cpm", "fit"),
        *_OUTPUT,
    ],
)
_command("drop", "Remove a saved model.", [_NAME, _NEEDED_DB])
_command("models", "List the saved models.", [_NEEDED_DB, *_OUTPUT])
_command("show", "Print a saved model.", [_NAME, _NEEDED_DB, *_OUTPUT])
_command(
    "report",
    "Write one HTML page on a saved model: how well it predicts, and what matters in it.",
    [
        _NAME,
        _NEEDED_DB,
        click.Option(["--source"], help="The rows to check the model on. By default, those it was fitted to."),
        click.Option(["--where"], help="Check it on the rows that meet this condition, in place of the fit's."),
        click.Option(["--output", "-o"], metavar="FILE", help="By default NAME.html."),
        *_flags("describe"),
    ],
)
_command(
    "sql",
    "Run SQL, with rasmr_fit and the other table functions.\n\nSTATEMENTS is SQL, or a .sql file. "
    "Without it, they come from standard input, or from a prompt in a terminal.",
    [
        click.Argument(["statements"], required=False),
        _DB,
        click.Option(["--file", "-f", "script"], metavar="FILE", help="A script to run."),
        *_OUTPUT,
    ],
)
_command(
    "serve",
    f"Share a DuckDB file, with the table functions, among any DuckDB clients.\n\n{_TOKEN}",
    [
        _NEEDED_DB,
        click.Option(["--port"], type=click.IntRange(1, 65_535), default=9_494, help="9494 by default."),
        click.Option(["--host"], default="127.0.0.1", help="The address to listen on. By default, this machine alone."),
        click.Option(["--allow"], metavar="DIR", multiple=True, help="A folder whose files clients may use."),
        click.Option(["--read-only"], is_flag=True, help="Forbid every write."),
        click.Option(
            ["--threads"],
            type=click.IntRange(1),
            metavar="N",
            callback=_limit_libraries,
            help="The threads that a fit may use. By default, one for each core.",
        ),
        click.Option(
            ["--memory-limit"], metavar="SIZE", help="Such as 8GB: the most for DuckDB, and as much again for numpy."
        ),
        click.Option(
            ["--timeout"], type=click.FloatRange(0, min_open=True), metavar="SECONDS", help="End a fit after this long."
        ),
    ],
)


class _NoPandas:
    """An import hook that hides pandas. No command needs it, but pyarrow would spend time importing it if it could."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The command line runs without pandas.", name=name)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Any failure ends as one message on standard error, and an exit status other than 0."""
    if arguments is None:  # run as a program, and not called from another
        sys.meta_path.insert(0, _NoPandas)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", SqlglmWarning)
        warnings.showwarning = lambda message, *_, **__: complain("Warning", _as_flags(message))
        try:
            sqlglm.main(_with_boolean_flags(sys.argv[1:] if arguments is None else arguments), "sqlglm")
        except (SqlglmError, OSError, MemoryError) as error:
            complain("Error", _as_flags(error) or "There is not enough memory. Use fewer terms or levels.")
            sys.exit(1)
        except Exception as error:
            if os.environ.get("SQLGLM_TRACEBACK"):
                raise
            complain("Error", f"This is a fault in sqlglm: {error!r}. Set SQLGLM_TRACEBACK=1 to see where.")
            sys.exit(70)


def _as_flags(message: object) -> str:
    """Return a message with each option of files or of parts written as its flag: skip=2 becomes --skip 2."""

    def flag(found: re.Match[str]) -> str:
        name, value = found[1].replace("_", "-"), found[2] or ""
        return {"True": f"--{name}", "False": f"--no-{name}"}.get(value, f"--{name} {value}".strip())

    return re.sub(rf"(?<![\w'])({'|'.join(_SHOWN_AS_FLAGS)})=(True|False|'[^']*'|\d+)?", flag, str(message))


def _with_boolean_flags(arguments: list[str]) -> list[str]:
    """Return the arguments with a boolean's value folded into its flag: `--exact false` becomes `--no-exact`.

    `--exact=false` and `--exact true` are read likewise, since Python and SQL give such options a value.
    """
    declared: list[tuple[str, Any]] = [*DECLARED.items(), *PARAMETERS.items()]
    flags = "|".join(name for name, each in declared if each.flag_type is bool)
    text = "\0".join(arguments)  # no argument can hold a NUL
    pattern = rf"(?i)(?<=\0)--({flags})[=\0](true|false)(?=\0|$)"
    text = re.sub(pattern, lambda found: ("--no-" if found[2].lower() == "false" else "--") + found[1], text)
    return text.split("\0") if arguments else []
