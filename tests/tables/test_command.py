"""The command: mostly in this process, which shares its compiled programs with the other tests."""

import gzip
import io
import os
import re
import subprocess
import sys
from datetime import date, datetime, timedelta
from pathlib import Path

import jax
import matplotlib.image
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

import jaxkf
from jaxkf import components, tables
from jaxkf._cli import pictures, run, writing
from jaxkf._cli.app import app
from jaxkf._tables.answer import Answer
from jaxkf._tables.models import parse_model

FORECAST = "forecast sales.csv --model level --horizon 3"


@pytest.fixture
def command(tmp_path, monkeypatch, sales):
    """Run a command line in a folder that holds sales.csv."""
    monkeypatch.chdir(tmp_path)
    sales.long.to_csv("sales.csv", index=False)
    return lambda line, **how: CliRunner().invoke(app, line, catch_exceptions=False, **how)


def in_a_process(*arguments, before="", **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    root = str(Path(jaxkf.__file__).parents[1])
    return subprocess.run(
        [sys.executable, "-c", f"{before}\nfrom jaxkf._cli import main; main()", *arguments],
        env=inherited | {"PYTHONPATH": root, "JAX_PLATFORMS": "cpu"} | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=200,
    )


def test_data_go_to_standard_output_and_the_summary_to_standard_error(command, sales):
    result, expected = command(FORECAST), tables.forecast(components.level(), sales.long, 3)
    assert result.exit_code == 0
    found = pl.read_csv(result.stdout_bytes, schema_overrides={"unique_id": pl.String})
    assert found.columns == list(expected)
    assert found["unique_id"].unique(maintain_order=True).to_list() == [
        "007",
        "'=B1",
        "flat",
        "none",
    ]
    assert found["ds"][:3].to_list() == ["2023-05-31", "2023-06-30", "2023-07-31"]
    np.testing.assert_array_equal(found["mean", "lower"], expected[["mean", "lower"]])
    assert "one every month" in result.stderr
    assert "failed: 'none': NO_DATA, every observation is missing" in result.stderr
    assert "3 of 4 series" in result.stderr


def test_a_spreadsheets_file_on_standard_input_gives_the_same_bytes(command, sales):
    frame = sales.long.set_axis([" Unique ID", "DS ", "Y"], axis=1)
    text = frame.to_csv(sep=";", decimal=",", index=False, date_format="%d.%m.%Y", na_rep="#N/A")
    piped = command(FORECAST.replace("sales.csv", ""), input=f"Umsätze\n\n{text}".encode("utf-16"))
    assert piped.stdout_bytes == command(FORECAST).stdout_bytes != b""


def test_each_form_of_output(command):
    for name in ("a.csv", "a.tsv", "a.parquet"):
        assert command(f"{FORECAST} --out {name}").stdout == ""
    assert Path("a.csv").read_bytes() == command(FORECAST).stdout_bytes
    assert Path("a.tsv").read_text() == Path("a.csv").read_text().replace(",", "\t")
    assert pl.read_parquet("a.parquet")["unique_id"][3] == "=B1"


def test_a_workbook_has_real_dates_and_numbers_and_text(command):
    assert command(f"{FORECAST} --out a.xlsx").exit_code == 0
    expected = pd.read_csv(io.StringIO(command(FORECAST).stdout), parse_dates=["ds"])
    header, *rows = openpyxl.load_workbook("a.xlsx").active.rows
    assert [cell.value for cell in header] == list(expected)
    assert [(row[0].value, row[0].data_type) for row in rows[:4:3]] == [("007", "s"), ("=B1", "s")]
    assert [row[1].value for row in rows] == list(expected.ds)
    np.testing.assert_allclose(np.array([row[2].value for row in rows], float), expected["mean"])


def test_a_workbook_keeps_what_a_spreadsheet_has_no_type_for(monkeypatch, notes):
    monkeypatch.setattr(writing, "MAX_ROWS_PER_SHEET", 2)
    noon = pl.Series([datetime(2024, 7, 1, 12)] * 3).dt.replace_time_zone("Europe/Paris")
    columns = {
        "=id": ["{=1+1}", "<r><t>a</t></r>", "mailto:a"],
        "day": [date(1871, 1, 1), date(2024, 1, 1), None],
        "time": noon,
        "lapse": [timedelta(hours=36)] * 3,
        "code": [10**17 + 1, 7, 8],
        "x": [np.inf, None, 1.5],
    }
    writing.write_table(pl.DataFrame(columns), ".xlsx", stream := io.BytesIO())
    first, second = (list(sheet.values) for sheet in openpyxl.load_workbook(stream))
    when = datetime(2024, 7, 1, 12), timedelta(hours=36)
    assert first[0] == second[0] == tuple(columns) and "clocks of Europe/Paris" in notes()
    assert first[1:] + second[1:] == [
        ("{=1+1}", "1871-01-01", *when, "100000000000000001", "inf"),
        ("<r><t>a</t></r>", datetime(2024, 1, 1), *when, 7, None),
        ("mailto:a", None, *when, 8, 1.5),
    ]


@pytest.mark.parametrize(
    ("name", "family", "model"),
    [("forecast", None, "auto"), ("backtest", None, "auto")]
    + [("forecast", "poisson", "trend"), ("fit", None, "trend")],
)
def test_the_default_model_is_auto_wherever_it_applies(name, family, model):
    assert run._models(name, None, family) == [model]


@pytest.mark.parametrize(
    "line",
    [FORECAST, "smooth sales.csv --model level", "fit sales.csv --model level"]
    + ["regress sales.csv --max-order 3"],
)
@pytest.mark.slow
def test_each_command_draws(command, line):
    assert command(f"{line} --out out.csv --plot out.png").exit_code == 0
    assert matplotlib.image.imread("out.png").std() > 0.05
    assert pl.read_csv("out.csv", infer_schema=False)["status"][0] == "OK"


@pytest.mark.parametrize(
    ("line", "columns"),
    [
        (FORECAST, "ds,mean,median,std,lower,upper,status"),
        (
            "smooth sales.csv --model level",
            "ds,observed,mean,std,lower,upper,level,level_std,status",
        ),
        (
            "fit sales.csv --model level",
            "count,log_likelihood,aic,bic,observation_var,observation_var_std,level_var,"
            "level_var_std,status,reason",
        ),
        (
            "regress sales.csv --max-order 3",
            "count,order,log_likelihood,noise_var,prior_var,x0,x1,x2,x3,"
            "x_shift,x_scale,u0,u1,u2,u3,status,reason",
        ),
    ],
)
@pytest.mark.slow
def test_the_columns_that_scripts_rely_on(command, line, columns):
    assert command(line).stdout.splitlines()[0] == f"unique_id,{columns}"


@pytest.mark.slow
def test_options_of_the_model_reach_the_table_and_the_picture(command, sales):
    options = "--log --from-latest --level 0.8 --level 0.9"
    result = command(f"{FORECAST} {options} --plot out.svg")
    expected = tables.forecast("level", sales.long, 3, log=True, from_latest=True, level=[0.8, 0.9])
    found = pl.read_csv(result.stdout_bytes, schema_overrides={"unique_id": pl.String})
    assert found.columns == list(expected)
    np.testing.assert_array_equal(found["mean", "lower_80"], expected[["mean", "lower_80"]])
    assert "level on logs; 90% intervals" in Path("out.svg").read_text("utf-8")


def test_durations_are_written_as_text(command, sales):
    hours = np.arange(40).astype("m8[h]").astype("m8[us]")
    pl.DataFrame({"t": hours, "a": sales.wide["007"].values, "b": 1}).write_parquet("a.parquet")
    assert "\na,P1DT16H," in command(FORECAST.replace("sales.csv", "a.parquet")).stdout


def test_a_status_advises_only_what_the_command_can_do(grid):
    answer = Answer(grid("t,y\n1,1\n2,2\n").records, np.arange(1))
    for status in jaxkf.Status(np.arange(10)):
        answer.judge(np.arange(1), status.name, status.message, True)
        assert not re.search("prior|max_steps|float64", answer.reasons[0])


def test_output_is_written_whole_or_not_at_all(command, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(pictures, "draw", lambda *arguments: arguments[-1].write(bytes(10**8)))
    Path("out.csv").write_text("from yesterday")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**8 // 2, limits[1]))
    try:
        result = command(f"{FORECAST} --out out.csv --plot out.png")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.exit_code == 2 and "cannot write out.png: File too large" in result.stderr
    assert sorted(os.listdir()) == ["out.csv", "sales.csv"]
    assert Path("out.csv").read_text() == "from yesterday"


@pytest.mark.parametrize("packed", [False, True])
def test_the_file_behind_standard_input_is_not_overwritten(command, packed):
    content = Path("sales.csv").read_bytes()
    Path("sales.csv").write_bytes(content := gzip.compress(content) if packed else content)
    result = command("forecast --out sales.csv", input=content)
    assert result.exit_code == 2 and "sales.csv would overwrite the input" in result.stderr
    assert Path("sales.csv").read_bytes() == content


def test_the_events_are_not_overwritten_under_another_name(command):
    Path("events.csv").write_text("date\n2021-05-01\n")
    os.link("events.csv", "out.csv")
    result = command("forecast sales.csv --holidays events.csv --out out.csv")
    assert result.exit_code == 2 and "out.csv would overwrite the input" in result.stderr


def test_a_copy_of_the_input_may_be_overwritten(command):
    Path("out.csv").write_bytes(Path("sales.csv").read_bytes())
    assert command(f"{FORECAST} --out out.csv").exit_code == 0
    assert Path("out.csv").read_bytes() == command(FORECAST).stdout_bytes


def test_no_cell_can_run_in_a_spreadsheet():
    texts = ["=1+1", "+A1", "-2+3", "@SUM(1)", "\t=1", " =1", "-5", "007", "a=b"]
    stream = io.BytesIO()
    writing.write_table(pl.DataFrame({"=id": texts, "x": -1.5}), ".csv", stream)
    found = pd.read_csv(io.BytesIO(stream.getvalue()), dtype=str)
    assert found["'=id"].tolist() == ["'" + text for text in texts[:6]] + texts[6:]
    assert set(found.x) == {"-1.5"}


def test_nothing_is_written_if_every_series_fails(command, sales):
    (sales.wide * np.inf).to_csv("bad.csv")
    result = command("fit bad.csv --model level --out out.csv")
    assert result.exit_code == 1 and "INVALID_DATA" in result.stderr
    assert not Path("out.csv").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "cannot read absent.csv: No such file"),
        ("fit .", "cannot read ."),
        ("fit sales.csv --out sales.csv", "would overwrite the input"),
        ("fit sales.csv --out absent/a.csv", "cannot be written"),
        ("fit sales.csv --out a.ods", "must end in .csv"),
        ("fit sales.csv --plot .", "is a folder"),
        ("fit sales.csv --id [bold]", "--id '[bold]' must name one of the columns"),
        ("fit sales.csv --model garch", "'garch' is no component; take auto"),
        ("forecast sales.csv --model level --model trend", "forecast takes one --model"),
        ("smooth sales.csv --model level --model trend", "smooth takes one --model"),
        ("backtest sales.csv --model trend --model garch", "'garch' is no component"),
        ("fit sales.csv --model seasonal", "write 'seasonal' as seasonal:PERIOD"),
        ("fit sales.csv --model seasonal:1", "period must be at least 2"),
        ("fit sales.csv --model level+trend", "one level or one trend"),
        ("fit sales.csv --model seasonal:8760", "as in fourier"),
        ("forecast sales.csv --horizon 99000", "beyond the year 9999"),
        ("smooth sales.csv --level 95", "--level 95.0 must lie between 0 and 1"),
        ("forecast sales.csv --horizon 1000000", "may reach 100,000 steps"),
    ],
)
def test_faults_get_a_message_and_no_output(command, line, message):
    result = command(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_models_are_spelled_as_their_functions():
    parts = components.trend(damped=True), components.fourier(52.18, 3), components.cycle(6, 48)
    spec = parse_model("Trend:damped + fourier:52.18:3 + cycle:6:48 + autoregression:2")
    assert jax.tree.structure(spec) == jax.tree.structure(
        sum(parts[1:], parts[0]) + components.autoregression(2)
    )


def test_the_example_is_a_table_that_reads(command, series):
    found = series(command("example").stdout)
    assert list(found) == ["bicycles", "helmets", "lamps", "skates"]


def test_help_and_faults_need_no_jax(tmp_path):
    without_jax = "import sys; sys.modules['jax'] = None"
    assert "horizon" in in_a_process("forecast", "--help", before=without_jax).stdout
    (tmp_path / "bad.csv").write_text("t,y\n1,1\n2,2\n3,très\n", "utf-8")
    result = in_a_process("fit", tmp_path / "bad.csv", before=without_jax)
    assert result.returncode == 2 and result.stderr.startswith("error: row 4, column 'y'")


def test_without_its_extra_the_command_says_what_to_install():
    result = in_a_process("--help", before="import sys; sys.modules['typer'] = None")
    assert result.returncode == 1 and "jaxkf[cli]" in result.stderr


@pytest.mark.slow
def test_a_second_run_compiles_nothing(tmp_path):
    (tmp_path / "a.csv").write_text("p,Köln\n1,2\n2,4.1\n3,5.9\n4,8.2\n", "utf-8")
    arguments = "regress", tmp_path / "a.csv", "--regressors", "p"
    home = {"JAXKF_CACHE": str(tmp_path / "kept"), "JAX_LOG_COMPILES": "1", "LC_ALL": "C"}
    first, second = (in_a_process(*arguments, **home) for _ in range(2))
    assert "XLA compilation" in first.stderr and "XLA compilation" not in second.stderr
    assert first.stdout == second.stdout and "\nKöln,4," in second.stdout
