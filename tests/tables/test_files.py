"""Files as people save them give the series of a clean file, or a message that settles it."""

import codecs
import csv
import gzip
import io
from datetime import date

import polars as pl
import pytest

from jaxkf._cli import reading

DAYS = [date(2024, 1, 12), date(2024, 1, 13), date(2024, 1, 14), date(2024, 1, 15)]
VALUES = {"007": [1234.5, None, -7.25, 1200300.0], "Café": [1.0, 2.5, 3.0, 4.0]}
EXPECTED = {name: ("2024-01-12", values) for name, values in VALUES.items()}


def table(header=("unique_id", "ds", "y"), day=str, number=str, missing="", **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n", **dialect})
    writer.writerow(header)
    for name, values in VALUES.items():
        for when, value in zip(DAYS, values, strict=True):
            writer.writerow([name, day(when), missing if value is None else number(value)])
    return text.getvalue()


def grouped(group, point):
    return lambda value: f"{value:,.2f}".translate(str.maketrans({",": group, ".": point}))


def parquet():
    buffer = io.BytesIO()
    schema = {"unique_id": pl.String, "ds": pl.Date, "y": pl.Float64}
    pl.read_csv(CLEAN.encode(), schema=schema).write_parquet(buffer)
    return buffer.getvalue()


CLEAN = table()
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
FORMS = {
    "clean": CLEAN,
    "parquet": parquet(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": table(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "pounds in a code page": table(number=lambda v: f"£{v}").encode("cp1252"),
    "two encodings": "".join([HEADER, *ROWS[:6]]).encode() + "".join(ROWS[6:]).encode("cp1252"),
    "old Mac lines": table(lineterminator="\r"),
    "doubled returns": table(lineterminator="\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": table(delimiter="\t"),
    "bars": table(delimiter="|"),
    "spaces": table(delimiter=" ", missing="NA").replace(" ", "   "),
    "semicolons": table(delimiter=";"),
    "sep line": "sep=;\n" + table(delimiter=";"),
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "padded": table(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "formula ids": CLEAN.replace("007", '="007"'),
    "decimal commas": table(delimiter=";", number=grouped("", ",")),
    "quoted decimal commas": table(number=grouped("", ",")),
    "thousands commas": table(number=grouped(",", ".")),
    "thousands dots": table(delimiter=";", number=grouped(".", ",")),
    "thousands spaces": table(delimiter=";", number=grouped("\u202f", ",")),
    "thousands apostrophes": table(delimiter=";", number=grouped("’", ".")),
    "lakhs": CLEAN.replace("1200300.0", '"12,00,300.0"'),
    "currency": table(number=lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}"),
    "euros": table(delimiter=";", number=lambda v: grouped(".", ",")(v) + " €").encode("cp1252"),
    "minus sign": CLEAN.replace("-7", "−7"),
    "full-width digits": CLEAN.replace("2.5", "２．５"),
    "separate accent": CLEAN.replace("Café,2024-01-13", "Cafe\u0301,2024-01-13"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "exponents": table(number="{:.6E}".format),
    "header case and spaces": table(header=(" Unique ID ", "DS", " Y")),
    "other headers": table(header=("Filiale", "Tag", "Umsatz (€)")),
    "title": "Sales report\n\n" + CLEAN,
    "title with commas": "Sales, by shop\nExported,2024-02-01\n" + CLEAN,
    "title as wide as the table": "Sales, by shop, in euros\n" + CLEAN,
    "padded title": "Sales report,,\n,,\n" + CLEAN,
    "comments": "# from the till, by day\n" + HEADER + "# first shop\n" + "".join(ROWS),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "short rows": CLEAN.replace(",\n", "\n"),
    "saved index": "".join(f"{at - 1 if at else ''},{x}" for at, x in enumerate([HEADER, *ROWS])),
    "row numbers": "".join(
        f"{at or 'id'},{line}" for at, line in enumerate(["shop,date,sales\n", *ROWS])
    ),
    "remarks": "shop,date,sales,remark\n" + "".join(ROWS).replace("2.5", '2.5,"rain,\nwind"'),
    "no header": "".join(ROWS),
    "files joined": "".join([HEADER, *ROWS[:4], HEADER, *ROWS[4:]]),
    "total and footnote": CLEAN + "Total,,1201537.75\n\nSource: the tills\n",
    "unordered": HEADER + "".join(ROWS[at] for at in (5, 3, 0, 7, 2, 6, 1, 4)),
    "skipped date": CLEAN.replace(ROWS[1], ""),
    "wide": "date,007,Café\n2024-01-12,1234.5,1\n2024-01-13,,2.5\n2024-01-14,-7.25,3\n"
    "2024-01-15,1200300,4\n",
    "dates across": "shop,12 Jan 2024,13 Jan 2024,14 Jan 2024,15 Jan 2024\n"
    "007,1234.5,,-7.25,1200300\nCafé,1,2.5,3,4\n",
    "year, month and day": table(header=["shop", "Year-Month-Day", "y"])
    .replace("Year-Month-Day", "Year,Month,Day")
    .replace("2024-01-", "2024,1,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_series_of_the_clean_file(series, form):
    assert series(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%y/%m/%d,ymd", "%Y/%m/%d"]
    + ["%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%A, %dth %B %Y", "%d. Januar %Y", "%d janv. %Y"]
    + ["%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00+01:00", "%m/%d/%Y 12:00 AM", "%Y年%m月%d日"]
    + ["%d%b%Y", "%a, %d %b %Y 00:00:00 GMT"],
)
def test_spellings_of_dates(series, spelling):
    pattern, order = (spelling[:-4], "ymd") if spelling.endswith(",ymd") else (spelling, None)
    assert series(table(day=lambda day: day.strftime(pattern)), dates=order) == EXPECTED


@pytest.mark.parametrize("word", ["NA", "n/a", "NaN", "NULL", "None", "-", "#N/A", "?", ".", " "])
def test_spellings_of_missing(series, word):
    assert series(table(missing=word)) == EXPECTED


def test_ids_stay_as_typed(series):
    names = ["007", "7", "1e3", "NA", "a", "A", "=1+1", "item2", "item10"]
    rows = "".join(f"{name},{step},{step}\n" for name in names for step in (1, 2))
    found = list(series("id,t,y\n" + rows))
    assert sorted(found) == sorted(names)
    assert found.index("item2") < found.index("item10")


def test_two_columns_may_make_an_id(series):
    rows = [f"{s},{i},2024-0{m},{m}\n" for s in (1, 2) for i in ("tea", "jam") for m in (1, 2)]
    found = series("store,item,month,sales\n" + "".join(rows))
    assert list(found) == ["1/jam", "1/tea", "2/jam", "2/tea"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("y\n1,5\n2,25\n3\n", {"y": ("0", [1.5, 2.25, 3])}),
        ("3.5\n1\n2\n", {"column_1": ("0", [3.5, 1, 2])}),
        ("year,flow\n1871,1120\n1873,963\n1874,5\n", {"flow": ("1871", [1120, None, 963, 5])}),
        ("t,a,b,unit\n1,1,3,kg\n2,2,4,kg\n", {"a": ("1", [1, 2]), "b": ("1", [3, 4])}),
        ("id,t,y\na b,1,1\na\u00a0b,2,2\na b,3,3\n", {"a b": ("1", [1, 2, 3])}),
        ("land,2021,2022,2023\nA,5,1,2\n", {"A": ("2021", [5, 1, 2])}),
        ("t,y\n1,1.234\n2,2.345\n", {"y": ("1", [1.234, 2.345])}),
        ("t\ty\n1\t1.234\n2\t2.345\n", {"y": ("1", [1.234, 2.345])}),
        ('t,y\n1,"1,234"\n2,987\n', {"y": ("1", [1234, 987])}),
        ("t;y\n1;1,234\n2;2,345\n", {"y": ("1", [1.234, 2.345])}),
        ("t;a;b\n1;1.234;0,5\n2;2;1\n", {"a": ("1", [1234, 2]), "b": ("1", [0.5, 1])}),
    ],
)
def test_small_layouts(series, content, expected):
    assert series(content) == expected


CYRILLIC = CLEAN.replace("Café", "Москва").encode("cp1251")
DOUBTFUL_DATES = "id,ds,y\nA,03/04/2024,1\nA,03/05/2024,2\n"
PRICED = "shop,date,sales,price\nA,2024-01,1,5\nA,2024-02,2,6\n"


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            DOUBTFUL_DATES,
            "row 2, column 'ds'.*--dates dmy for 3 April 2024 or --dates mdy for 4 March",
            {"dates": "dmy"},
            {"A": ("2024-04-03", [1, 2])},
        ),
        (
            "Title\n\nid,t,y\nA,1,1\nA,2,2\n\nA,1,4\n",
            "row 7, column 't'.*twice, here and in row 4.*--duplicates sum",
            {"duplicates": "sum"},
            {"A": ("1", [5, 2])},
        ),
        (
            table(missing="closed"),
            "row 3, column 'y': 'closed' is not a number.*--missing closed",
            {"missing": ["Closed"]},
            EXPECTED,
        ),
        (
            "t,a,b\n1,1,1\n2,2,ill\n3,3,3\n",
            "row 3, column 'b'.*--missing ill",
            {"missing": ["ill", "2"]},
            {"a": ("1", [1, None, 3]), "b": ("1", [1, None, 3])},
        ),
        (
            "t;y\n1;1.234\n2;987\n",
            "row 2, column 'y'.*--decimal . for 1.234 or --decimal , for 1234",
            {"decimal": ","},
            {"y": ("1", [1234, 987])},
        ),
        (
            CLEAN + "007,,5\n",
            "row 10, column 'ds': a value has no time.*--missing ''",
            {"missing": [""]},
            EXPECTED,
        ),
        (
            CLEAN + "007,soon,5\n",
            "row 10, column 'ds': 'soon' is not a date.*--missing soon",
            {"missing": "soon"},
            EXPECTED,
        ),
        (
            CYRILLIC,
            "--encoding.*cp1251",
            {"encoding": "cp1251"},
            {"007": EXPECTED["007"], "Москва": EXPECTED["Café"]},
        ),
        (PRICED, "'sales', 'price'.*--value", {"value": "Sales"}, {"A": ("2024-01-01", [1, 2])}),
    ],
)
def test_what_is_ambiguous_is_named_and_the_option_settles_it(
    series, content, message, options, expected
):
    with pytest.raises(ValueError, match=message):
        series(content)
    assert series(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        (HEADER, {}, "no rows"),
        (b"PK\x03\x04...", {}, "save the sheet as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\xff", {}, "neither.*text.*--encoding"),
        (CLEAN.replace("2.5", "2\0.5"), {}, "row 7 holds a NUL character"),
        (CLEAN.replace("2.5", "2\0.5").encode("utf-16"), {}, "row 7 holds a NUL character"),
        (CLEAN.replace("unique", "uni\0que"), {}, "row 1 holds a NUL character"),
        (CLEAN.replace("\n", "\r").replace("2.5", "\0" * 9), {}, "row 7 holds a NUL character"),
        (CLEAN.replace("é", "e").encode("utf-16-le"), {"encoding": "utf-8"}, "neither.*text"),
        (CLEAN.replace("Café", "吨奸堵惨").encode("gbk"), {}, "--encoding"),
        (parquet()[:-9], {}, "damaged"),
        (FORMS["gzip"][:-9], {}, "cannot read"),
        (CLEAN.encode("utf-16")[:-1], {}, "--encoding"),
        (CLEAN.encode("utf-16")[:-1], {"encoding": "utf-16"}, "row 9 is not utf-16"),
        (CLEAN.replace("1234.5", "1,234.5"), {}, "row 2 has 4 cells, but the header has 3"),
        (CLEAN.replace("Café", '"Café', 1), {}, "row 6 opens a quotation mark"),
        (CLEAN.replace("2.5", '"2,5"'), {}, "row 7, column 'y'.*'1234.5' in row 2"),
        (CLEAN.replace("2.5", "€2.5").replace("3.0", "$3"), {}, "row 8.*one currency"),
        (CLEAN.replace("Café", "", 1), {}, "row 6, column 'unique_id': the id is empty"),
        (CLEAN.replace("01-15", "02-30", 1), {}, "row 5, column 'ds': '2024-02-30' is not a date"),
        ("ds,y\n13/01/2024,1\n14/01/2024,1\n01/15/2024,1\n", {}, "row 4.*order of the other"),
        (table(day=lambda day: f"{day:%y/%m/%d}"), {}, "ambiguous.*--dates ymd"),
        ("t,a,a\n1,2,3\n", {}, "columns 2 and 3 are both named 'a'"),
        (CLEAN, {"value": "sales"}, "--value sales must name one of the columns: 'unique_id'"),
        (CLEAN, {"value": "y", "time": "Y"}, "named twice"),
        (CLEAN, {"dates": "european"}, "--dates european must be dmy"),
        (CLEAN, {"duplicates": "max"}, "--duplicates max must be one of"),
        (CLEAN, {"encoding": "klingon"}, "--encoding klingon is unknown"),
        (CLEAN, {"delimiter": "ab"}, "one character"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_named(series, content, options, message):
    with pytest.raises(ValueError, match=message):
        series(content, **options)


def test_the_header_can_be_pointed_at(series):
    assert series("a,b,c\n" * 300 + CLEAN, header_row=301) == EXPECTED


def test_a_file_beyond_the_limit_is_refused_even_if_packed(series, monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 10_000)
    for content in (CLEAN * 100, gzip.compress(CLEAN.encode() * 100)):
        with pytest.raises(ValueError, match="at most"):
            series(content)


def test_unmarked_utf16_is_read_even_if_it_opens_in_another_script(series):
    content = "Дата,Цена\n2024-01-01,1\n2024-01-02,2\n".encode("utf-16-le")
    assert series(content) == {"Цена": ("2024-01-01", [1, 2])}
