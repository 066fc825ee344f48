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


def _option(
    text: str, metavar: str | None, panel: str | None = None, *names: str, **more: Any
) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, **more)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


_COMPONENTS = (
    "joined by +: level, trend, trend:damped, seasonal:PERIOD, fourier:PERIOD:HARMONICS, "
    "cycle:SHORTEST:LONGEST, autoregression:ORDER, arima:p:d:q, arima:p:d:q:P:D:Q:PERIOD."
)
_FORECASTERS = f"auto, the default; auto:PERIOD; or components {_COMPONENTS}"
Names = list[str] | None
Model = Annotated[Names, _option(f"Components {_COMPONENTS} It is trend if left out.", "A+B")]
Smoother = Annotated[
    Names, _option(f"trend, the default; auto; auto:PERIOD; or components {_COMPONENTS}", "A+B")
]
Forecaster = Annotated[Names, _option(_FORECASTERS, "A+B")]
Forecasters = Annotated[Names, _option(f"{_FORECASTERS} Repeat it to compare models.", "A+B")]
Horizon = Annotated[int, _option("The steps to forecast.", "N", None, "--horizon", min=1)]
Level = Annotated[list[float], _option("The probability between lower and upper. Repeatable.", "P")]
_USUAL_LEVEL = [0.95]
Log = Annotated[bool, _flag("--log", "Model the logarithm, for swings that grow with the level.")]
AllowNegative = Annotated[
    bool, _flag("--allow-negative", "Let auto forecast below zero for a series that never was.")
]
Count = int | None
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
        _option("A .csv, .tsv, .xlsx or .parquet file to write to.", "FILE", None, "--out", "-o"),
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
    max_gap: Annotated[Count, _option("The most steps a series may skip.", "N", _TIMES)] = None,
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
        Count, _option("The line of the header; 0 for none.", "N", _FILE, min=0)
    ] = None,
) -> None:
    """The options that every command on a table takes."""


def _on_a_table(*, without: tuple[str, ...] = ()) -> Callable[[Any], Any]:
    """Make a command of a function that only declares its own options, and add the common ones."""

    def register(declared: Any) -> Any:
        own = inspect.signature(declared).parameters

        def command(**given: Any) -> None:
            from .run import run

            settings = {name: given.pop(name) for name in own}
            raise typer.Exit(run(declared.__name__, settings, **given))

        file, *common = inspect.signature(_common).parameters.values()
        parameters = [file, *own.values(), *(each for each in common if each.name not in without)]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return app.command(declared.__name__, help=declared.__doc__)(command)

    return register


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
def fit(*, model: Model = None, log: Log = False, family: Family = None) -> None:
    """Learn the noise variances and other parameters of each series."""


@_on_a_table()
def smooth(
    *, model: Smoother = None, log: Log = False, family: Family = None, level: Level = _USUAL_LEVEL
) -> None:
    """Split each series into its components, and fill its gaps. With auto, flag its outliers."""


@_on_a_table()
def forecast(
    *,
    model: Forecaster = None,
    log: Log = False,
    family: Family = None,
    steps: Horizon = 12,
    from_latest: Annotated[
        bool, _flag("--from-latest", "Start all series from the table's last time.")
    ] = False,
    total: Annotated[
        bool, _flag("--total", "Write each series' sum over the horizon, not each step.")
    ] = False,
    parts: Annotated[
        bool, _flag("--parts", "Add the level, seasons and effects that make up auto's mean.")
    ] = False,
    allow_negative: AllowNegative = False,
    level: Level = _USUAL_LEVEL,
) -> None:
    """Forecast each series from its last value, with intervals."""


@_on_a_table()
def backtest(
    *,
    model: Forecasters = None,
    log: Log = False,
    family: Family = None,
    steps: Horizon = 12,
    origins: Annotated[int, _option("How many earlier times to forecast from.", "N", min=1)] = 3,
    stride: Annotated[
        Count, _option("The steps between them; the horizon if left out.", "N", min=1)
    ] = None,
    period: Annotated[
        Count, _option("The steps that the naive forecast repeats; found if left out.", "N", min=1)
    ] = None,
    predict: Annotated[bool, _flag("--predict", "Write each forecast, not the scores.")] = False,
    allow_negative: AllowNegative = False,
    level: Level = _USUAL_LEVEL,
) -> None:
    """Score forecasts from earlier times against what followed, beside a seasonal naive one."""


@_on_a_table(without=("holidays", "every", "duplicates", "zero_fill", "max_gap"))
def regress(
    *,
    max_order: Annotated[
        Count, _option("The highest order to try; 9 if left out.", "N", min=0)
    ] = None,
    predict: Annotated[
        bool, _flag("--predict", "Write a prediction for each row, not coefficients.")
    ] = False,
    level: Level = _USUAL_LEVEL,
) -> None:
    """Regress each series on --regressors, or on the best polynomial in --time."""


@app.command()
def example() -> None:
    """Print a small table of simulated monthly sales."""
    print(resources.files(__package__).joinpath("sales.csv").read_text("utf-8"), end="")
