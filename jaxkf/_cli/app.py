"""The commands and their options."""

import re
from functools import partial
from importlib import metadata, resources
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Try: jaxkf example | jaxkf forecast --horizon 6",
)


def _option(usage: str, text: str, kind: Any = str, default: Any = None, **more: Any) -> Parameter:
    """An option such as "--out -o FILE", as typer reads it from a function's signature."""
    flags, _, metavar = (usage, "", None) if kind is bool else usage.rpartition(" ")
    name = re.split("[ /]", flags)[0].lstrip("-").replace("-", "_")
    option = typer.Option(default, *flags.split(), help=text, metavar=metavar, **more)
    return Parameter(name, Parameter.KEYWORD_ONLY, default=option, annotation=kind)


_flag = partial(_option, kind=bool, default=False)
_count = partial(_option, kind=int, min=1)
_repeatable = partial(_option, kind=list[str])


def _panel(title: str, *options: Parameter) -> tuple[Parameter, ...]:
    for option in options:
        option.default.rich_help_panel = title
    return options


_OUTPUTS = (
    _option("--out -o FILE", "A .csv, .tsv, .xlsx or .parquet file to write to."),
    _option("--plot FILE", "Draw the first series in a .png, .svg or .pdf."),
)
_COLUMNS = _panel(
    "Columns (found if left out)",
    _repeatable("--id COLUMN", "The names of the series, or none."),
    _repeatable("--time COLUMN", "The dates or numbered steps, or none."),
    _repeatable("--value COLUMN", "The values to model."),
    _repeatable("--regressors COLUMNS", "Numbers that help to explain them, as price,promo."),
)
_TIMES = _panel(
    "Times",
    _option("--holidays CODE|FILE", "A country, as US or ES-MD; or a file of dates and names."),
    _option("--every STEP", "The step, as month, week, weekday, '15 minutes' or 5."),
    _option("--duplicates HOW", "Combine rows of one time: sum, mean, first or last."),
    _option("--zero-fill/--no-zero-fill", "A step with no row is zero, or is missing.", bool),
    _option("--max-gap N", "The most steps a series may skip.", int),
)
_FORMATS = _panel(
    "How the file is written",
    _option("--dates FORM", "dmy, mdy, ymd, a format as %d/%m/%Y, excel or unix."),
    _option("--decimal MARK", "The decimal mark: . or ,"),
    _repeatable("--missing WORD", "One more word for no value."),
    _option("--delimiter CHAR", "Between cells: a character, or tab."),
    _option("--encoding NAME", "The code page, as cp1251."),
    _option("--sheet NAME", "The sheet of a workbook."),
    _count("--header-row N", "The line of the header; 0 for none.", min=0),
)


def _command(name: str, text: str, *own: Parameter, timed: bool = True) -> None:
    """Add a command on a table. It takes its `own` options, and those that say how to read."""

    def command(**given: Any) -> None:
        from .run import run

        settings = {option.name: given.pop(option.name) for option in own}
        raise typer.Exit(run(name, settings, **given))

    forms = "CSV, TSV, Excel or Parquet; - for standard input."
    argument = typer.Argument(Path("-"), help=forms, readable=False)
    file = Parameter("file", Parameter.KEYWORD_ONLY, default=argument, annotation=Path)
    options = [*own, *_OUTPUTS, *_COLUMNS, *(_TIMES if timed else ()), *_FORMATS]
    command.__signature__ = Signature([file, *options])  # type: ignore[attr-defined]
    app.command(name, help=text)(command)


_COMPONENTS = (
    "joined by +: level, trend, trend:damped, seasonal:PERIOD, fourier:PERIOD:HARMONICS, "
    "cycle:SHORTEST:LONGEST, autoregression:ORDER, arima:p:d:q, arima:p:d:q:P:D:Q:PERIOD."
)
_FORECASTERS = f"auto, the default; auto:PERIOD; or components {_COMPONENTS}"
_HORIZON = _count("--horizon N", "The steps to forecast.", default=12).replace(name="steps")
_LEVEL = _option(
    "--level P", "The probability between lower and upper. Repeatable.", list[float], [0.95]
)
_NEGATIVE = _flag("--allow-negative", "Let auto forecast below zero for a series that never was.")


def _model_options(models: str) -> list[Parameter]:
    families = "poisson, negative_binomial, binomial, binomial:TRIALS or gamma"
    family = f"For counts or positive values: {families}. The default model is then trend."
    log = _flag("--log", "Model the logarithm, for swings that grow with the level.")
    return [_repeatable("--model A+B", models), log, _option("--family NAME", family)]


_command(
    "fit",
    "Learn the noise variances and other parameters of each series.",
    *_model_options(f"Components {_COMPONENTS} It is trend if left out."),
)
_command(
    "smooth",
    "Split each series into its components, and fill its gaps. With auto, flag its outliers.",
    *_model_options(f"trend, the default; auto; auto:PERIOD; or components {_COMPONENTS}"),
    _LEVEL,
)
_command(
    "forecast",
    "Forecast each series from its last value, with intervals.",
    *_model_options(_FORECASTERS),
    _HORIZON,
    _flag("--from-latest", "Start all series from the table's last time."),
    _flag("--total", "Write each series' sum over the horizon, not each step."),
    _flag("--parts", "Add the level, seasons and effects that make up auto's mean."),
    _NEGATIVE,
    _LEVEL,
)
_command(
    "backtest",
    "Score forecasts from earlier times against what followed, beside a seasonal naive one.",
    *_model_options(f"{_FORECASTERS} Repeat it to compare models."),
    _HORIZON,
    _count("--origins N", "How many earlier times to forecast from.", default=3),
    _count("--stride N", "The steps between them; the horizon if left out."),
    _count("--period N", "The steps that the naive forecast repeats; found if left out."),
    _flag("--predict", "Write each forecast, not the scores."),
    _NEGATIVE,
    _LEVEL,
)
_command(
    "regress",
    "Regress each series on --regressors, or on the best polynomial in --time.",
    _count("--max-order N", "The highest order to try; 9 if left out.", min=0),
    _flag("--predict", "Write a prediction for each row, not coefficients."),
    _LEVEL,
    timed=False,
)


@app.command()
def example() -> None:
    """Print a small table of simulated monthly sales."""
    print(resources.files(__package__).joinpath("sales.csv").read_text("utf-8"), end="")


def _show_version(wanted: bool) -> None:
    if wanted:
        print("jaxkf", metadata.version("jaxkf"))
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fit, smooth and forecast every series of a table, long or wide, with Kalman filters."""
