"""A known panel, in any layout and under any headers, is read back exactly or refused."""

import csv
import io
import random
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxkf._tables.reading.source import TableError

# For each step, the ways to write a time. Bars part the cells, and q stands for the quarter.
SPELLINGS = {
    "YS": ["%Y", "FY%Y", "%Y-%m-%d"],
    "QS": ["%Y|{q}", "%Y|Q{q}", "%Y|T{q}", "%Y|%m", "%YQ{q}", "%Y{q}", "%Y.{q}", "%d.%m.%Y"],
    "MS": ["%Y|%m", "%Y|%b", "%Y|M%m", "%Y|Q{q}|%B", "%Y%m", "%m.%Y", "%Y.%m", "%b %Y", "%m/%d/%Y"],
    "W-MON": ["%G|%V", "%G|W%V", "%G%V", "%G-W%V", "%Y|%m|%d", "%d/%m/%Y"],
    "D": ["%Y|%j", "%Y|%m|%d", "%Y|%b|%d", "%Y-%m|%d", "%Y%j", "%Y%m%d", "%d%m%Y", "%y%m%d"]
    + ["%Y-%m-%d|%a", "%d/%m/%Y"],
    "B": ["%Y|%m|%d", "%Y%m%d", "%m/%d/%Y"],
    "h": ["%Y-%m-%d|%H", "%Y|%m|%d|%H", "%Y%m%d|%H", "%Y%m%d%H", "%Y|%j|%H", "%d.%m.%Y|%H:%M"],
    "6h": ["%Y-%m-%d|%H", "%Y-%m-%d|%I:%M %p", "%Y%m%d|%H%M", "%Y-%m-%d %H:%M"],
    "30min": ["%Y-%m-%d|%H|%M", "%Y-%m-%d|%H:%M:%S", "%Y%m%d%H%M"],
}
LENGTHS = {
    "YS": 6,
    "QS": 7,
    "MS": 15,
    "W-MON": 56,
    "D": 40,
    "B": 30,
    "h": 50,
    "6h": 14,
    "30min": 60,
}
# The part of a time that labels a row, and the part that heads a column.
CROSSINGS = {
    "QS": [("%Y", "Q{q}"), ("%Y", "T{q}"), ("%Y", "{q}"), ("Q{q}", "%Y")],
    "MS": [("%Y", "%b"), ("%Y", "%m"), ("%B", "%Y")],
    "W-MON": [("%G", "W%V")],
    "D": [("%Y-%m", "%d")],
    "h": [("%Y-%m-%d", "%H:%M"), ("%Y|%m|%d", "%H")],
}


@dataclass
class Case:
    text: str
    expected: dict[str, dict]
    """For each name, the value at each time. A lone series may come under any name."""


def spelled(time, spelling):
    return time.strftime(spelling.format(q=time.quarter)).split("|")


def nonsense(rng):
    return "".join(rng.choices("bcfgjkpvwxz", k=5))


def make_case(seed):
    rng = random.Random(seed)
    step = rng.choice(list(SPELLINGS))
    layout = rng.choice(["long", "long", "wide", "wide", "across", "crossed"])
    layout = "long" if layout == "crossed" and step not in CROSSINGS else layout
    length = LENGTHS[step] + rng.randrange(LENGTHS[step])
    start = pd.Timestamp(rng.randrange(1980, 2012), rng.randrange(1, 13), rng.randrange(1, 29))
    times = list(pd.date_range(start, periods=length, freq=step))
    if layout != "crossed" and length > 12 and rng.random() < 0.3:
        del times[rng.randrange(2, length - 2)]
    names = [nonsense(rng) for _ in range(rng.randrange(1, 4))]
    if layout == "long" and len(names) > 1 and rng.random() < 0.3:
        names = [str(number) for number in rng.sample(range(400, 999), len(names))]
    draw = rng.choice([lambda: rng.randrange(1, 13), lambda: round(rng.uniform(-50, 900), 2)])
    panel = {name: {time: draw() for time in times} for name in names}
    spelling = rng.choice(SPELLINGS[step])

    if layout == "long":
        rows = [[name, *spelled(t, spelling), panel[name][t]] for name in names for t in times]
        header = [nonsense(rng) for _ in rows[0]]
    elif layout == "wide":
        rows = [[*spelled(t, spelling), *(panel[name][t] for name in names)] for t in times]
        header = [nonsense(rng) for _ in spelled(start, spelling)] + names
    elif layout == "across":
        spelling = rng.choice([each for each in SPELLINGS[step] if "|" not in each])
        header = [nonsense(rng), *(spelled(t, spelling)[0] for t in times)]
        rows = [[name, *panel[name].values()] for name in names]
    else:
        header, rows = crossed(panel, *rng.choice(CROSSINGS[step]), rng)
    return Case(saved(header, rows, layout, rng), panel)


def crossed(panel, down, across, rng):
    cells = {}
    for name, values in panel.items():
        for time, value in values.items():
            cells.setdefault((name, *spelled(time, down)), {})[spelled(time, across)[0]] = value
    times = sorted(next(iter(panel.values())), key=lambda time: (time.month, time.day, time.hour))
    headers = list(dict.fromkeys(spelled(time, across)[0] for time in times))
    headers = headers if across == "%b" else sorted(headers)
    if across == "%d":
        headers = [f"{day:02}" for day in range(1, 32)]
    if across == "%Y":  # the rows go from January on
        order = [spelled(time, down)[0] for time in times]
        cells = dict(sorted(cells.items(), key=lambda row: (row[0][0], order.index(row[0][1]))))
    rows = [[*labels, *(own.get(h, "") for h in headers)] for labels, own in cells.items()]
    return [nonsense(rng) for _ in next(iter(cells))] + headers, rows


def saved(header, rows, layout, rng):
    """The table as someone might leave it: reordered, tidied, and with things around it."""
    how = rng.choice(["as it is", "newest first", "shuffled", "labels once"])
    if how == "labels once" and layout != "across":
        for row, above in zip(rows[:0:-1], rows[-2::-1], strict=True):
            row[0] = "" if row[0] == above[0] else row[0]
    elif how != "as it is":
        rows = rng.sample(rows, len(rows)) if how == "shuffled" else rows[::-1]
    if rng.random() < 0.5:
        order = rng.sample(range(len(header)), len(header))
        header, *rows = ([row[at] for at in order] for row in (header, *rows))
    if rng.random() < 0.2 and len(rows) > 6:
        rows[0], rows[1] = rows[0] + ["", "Highest", 77], rows[1] + ["", "Lowest", 3]
    if rng.random() < 0.3:
        rows += [[], ["Figures as of last spring"]]
    text = io.StringIO()
    title = [["A report"], []] if rng.random() < 0.2 else []
    csv.writer(text, delimiter=rng.choice(",;\t")).writerows([*title, header, *rows])
    return text.getvalue()


def panel_of(grid):
    records, panel = grid.records, {}
    for series, time, value in zip(records.series, records.times, records.values, strict=True):
        if not np.isnan(value):
            if time.dtype.kind == "M" or time in range(1900, 2100):
                time = pd.Timestamp(time if time.dtype.kind == "M" else f"{time}-01-01")
            panel.setdefault(records.name(series), {})[time] = value
    return panel


def outcome(case, read):
    try:
        found = panel_of(read(case.text))
    except TableError:
        return "refused"
    if len(case.expected) == 1:
        return "read" if list(found.values()) == list(case.expected.values()) else "misread"
    return "read" if found == case.expected else "misread"


def test_a_panel_is_read_exactly_or_refused(grid):
    outcomes = {seed: outcome(make_case(seed), grid) for seed in range(150)}
    assert [seed for seed, found in outcomes.items() if found == "misread"] == []
    # A reader that refused everything would never misread either.
    assert list(outcomes.values()).count("read") >= 140
