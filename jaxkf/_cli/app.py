"""The commands and their options."""

import inspect
from collections.abc import Callable
from importlib import metadata, resources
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
_COLUMNS, _TIMES, _FILE = "Columns (found if left out)", "Times", "How the file is written"


def _option(text: str, metavar: str | None, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


_COMPONENTS = (
    "joined by +: level, trend, trend:damped, seasonal:PERIOD, fourier:PERIOD:HARMONICS, "
    "cycle:SHORTEST:LONGEST, autoregression:ORDER, arima:p:d:q, arima:p:d:q:P:D:Q:PERIOD."
)
_FORECASTERS = f"auto, the default; auto:PERIOD; or components {_COMPONENTS}"
Names = list[str] | None
Model = Annotated[
    Names,
    _option(f"Components {_COMPONENTS} It is trend if left out; forecast also has auto.", "A+B"),
]
Forecaster = Annotated[Names, _option(_FORECASTERS, "A+B")]
Forecasters = Annotated[Names, _option(f"{_FORECASTERS} Repeat it to compare models.", "A+B")]
Horizon = Annotated[int, typer.Option(min=1, help="The steps to forecast.", metavar="N")]
Level = Annotated[
    list[float] | None,
    _option("The probability between lower and upper; 0.95 if left out. May be repeated.", "P"),
]
Log = Annotated[
    bool, _option("Model the logarithm, for swings that grow with the level.", None, None, "--log")
]
AllowNegative = Annotated[
    bool,
    _option(
        "Let auto forecast below zero for a series that never was.", None, None, "--allow-negative"
    ),
]
Word = str | None
Family = Annotated[
    Word,
    _option(
        "For counts or positive values: poisson, negative_binomial, binomial, binomial:TRIALS or "
        "gamma. The default model is then trend.",
        "NAME",
    ),
]


def _common(
    file: Annotated[
        Path,
        typer.Argument(help="CSV, TSV, Excel or Parquet; - for standard input.", readable=False),
    ] = Path("-"),
    *,
    out: Annotated[
        Word,
        _option(
            "A .csv, .tsv, .xlsx or .parquet file, not standard output.",
            "FILE",
            None,
            "--out",
            "-o",
        ),
    ] = None,
    plot: Annotated[Word, _option("Draw the first series in a .png, .svg or .pdf.", "FILE")] = None,
    id: Annotated[Names, _option("The names of the series, or none.", "COLUMN", _COLUMNS)] = None,
    time: Annotated[
        Names, _option("The dates or numbered steps, or none.", "COLUMN", _COLUMNS)
    ] = None,
    value: Annotated[Names, _option("The values to model.", "COLUMN", _COLUMNS)] = None,
    regressors: Annotated[
        Names, _option("Numbers that help to explain them, as price,promo.", "COLUMNS", _COLUMNS)
    ] = None,
    holidays: Annotated[
        Word,
        _option("A country, as US or ES-MD; or a file of dates and names.", "CODE|FILE", _TIMES),
    ] = None,
    every: Annotated[
        Word, _option("The step, as month, week, weekday, '15 minutes' or 5.", "STEP", _TIMES)
    ] = None,
    duplicates: Annotated[
        Word, _option("Combine rows of one time: sum, mean, first or last.", "HOW", _TIMES)
    ] = None,
    zero_fill: Annotated[
        bool | None,
        _option(
            "A step with no row is zero, or is missing.", None, _TIMES, "--zero-fill/--no-zero-fill"
        ),
    ] = None,
    max_gap: Annotated[
        int | None, _option("The most steps a series may skip.", "N", _TIMES)
    ] = None,
    dates: Annotated[
        Word, _option("dmy, mdy, ymd, a format as %d/%m/%Y, excel or unix.", "FORM", _FILE)
    ] = None,
    decimal: Annotated[Word, _option("The decimal mark: . or ,", "MARK", _FILE)] = None,
    missing: Annotated[Names, _option("One more word for no value.", "WORD", _FILE)] = None,
    delimiter: Annotated[
        Word, _option("Between cells: a character, or tab.", "CHAR", _FILE)
    ] = None,
    encoding: Annotated[Word, _option("The code page, as cp1251.", "NAME", _FILE)] = None,
    sheet: Annotated[Word, _option("The sheet of a workbook.", "NAME", _FILE)] = None,
    header_row: Annotated[
        int | None,
        typer.Option(
            min=0, help="The line of the header; 0 for none.", metavar="N", rich_help_panel=_FILE
        ),
    ] = None,
) -> None:
    """The options that every command on a table takes."""


def _on_a_table(*, without: tuple[str, ...] = ()) -> Callable[[Any], Any]:
    """Register a command that takes the common options as well as its own."""

    def register(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        file, *common = inspect.signature(_common).parameters.values()
        parameters = [file, *own, *(each for each in common if each.name not in without)]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return app.command()(command)

    return register


def _run(command: str, own: dict[str, Any], common: dict[str, Any]) -> None:
    from .run import run

    raise typer.Exit(run(command, own, **common))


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


@_on_a_table()
def fit(*, model: Model = None, log: Log = False, family: Family = None, **common: Any) -> None:
    """Learn the noise variances and other parameters of each series."""
    _run("fit", {"model": model, "log": log, "family": family}, common)


@_on_a_table()
def smooth(
    *,
    model: Model = None,
    log: Log = False,
    family: Family = None,
    level: Level = None,
    **common: Any,
) -> None:
    """Split each series into its components, and fill its gaps."""
    _run("smooth", {"model": model, "log": log, "family": family, "level": level or [0.95]}, common)


@_on_a_table()
def forecast(
    *,
    model: Forecaster = None,
    log: Log = False,
    family: Family = None,
    horizon: Horizon = 12,
    from_latest: Annotated[
        bool, _option("Start all series from the table's last time.", None, None, "--from-latest")
    ] = False,
    total: Annotated[
        bool,
        _option("Write each series' sum over the horizon, not each step.", None, None, "--total"),
    ] = False,
    allow_negative: AllowNegative = False,
    level: Level = None,
    **common: Any,
) -> None:
    """Forecast each series from its last value, with intervals."""
    own = {
        "model": model,
        "log": log,
        "family": family,
        "steps": horizon,
        "from_latest": from_latest,
        "total": total,
        "allow_negative": allow_negative,
    }
    _run("forecast", own | {"level": level or [0.95]}, common)


@_on_a_table()
def backtest(
    *,
    model: Forecasters = None,
    log: Log = False,
    family: Family = None,
    horizon: Horizon = 12,
    origins: Annotated[
        int, typer.Option(min=1, help="How many earlier times to forecast from.", metavar="N")
    ] = 3,
    stride: Annotated[
        int | None,
        typer.Option(min=1, help="The steps between them; the horizon if left out.", metavar="N"),
    ] = None,
    period: Annotated[
        int | None,
        typer.Option(
            min=1, help="The steps that the naive forecast repeats; found if left out.", metavar="N"
        ),
    ] = None,
    predict: Annotated[
        bool, typer.Option("--predict", help="Write each forecast, not the scores.")
    ] = False,
    allow_negative: AllowNegative = False,
    level: Level = None,
    **common: Any,
) -> None:
    """Score forecasts from earlier times against what followed, beside a seasonal naive one."""
    own = {"model": model, "log": log, "family": family, "steps": horizon, "level": level or [0.95]}
    own |= {"origins": origins, "stride": stride, "period": period, "predict": predict}
    _run("backtest", own | {"allow_negative": allow_negative}, common)


@_on_a_table(without=("holidays", "every", "duplicates", "zero_fill", "max_gap"))
def regress(
    *,
    max_order: Annotated[
        int | None,
        typer.Option(min=0, help="The highest order to try; 9 if left out.", metavar="N"),
    ] = None,
    predict: Annotated[
        bool, typer.Option("--predict", help="Write a prediction for each row, not coefficients.")
    ] = False,
    level: Level = None,
    **common: Any,
) -> None:
    """Regress each series on --regressors, or on the best polynomial in --time."""
    _run("regress", {"max_order": max_order, "predict": predict, "level": level or [0.95]}, common)


@app.command()
def example() -> None:
    """Print a small table of simulated monthly sales."""
    print(resources.files(__package__).joinpath("sales.csv").read_text("utf-8"), end="")
