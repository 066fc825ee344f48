"""Find what can be read but may not mean what it says: placeholders, absent zeros, misspelt ids.

The arrays here have an entry for each value that is not missing, in order of series and time.
"""

import difflib
import re
from collections import Counter

import numpy as np

from .source import key, unaccented

_USUAL_PLACEHOLDER = re.compile(
    r"-9{2,}(\.9+|\.25)?|9{3,}(\.9+)?|99\.9+|-?3276\.?[78]|6553\.?5|-?214748364[78]|.*e\+[23]\d"
)
_FEWEST_DISTINCT = 6
"""A series with fewer distinct values, such as a tariff, may well repeat a far one."""
_MOST_COMPARED = 100
"""Among more series of one row than this, or more that lack that row, it is no slip of the hand."""


def placeholder(series: np.ndarray, values: np.ndarray, *, measured: bool) -> int | None:
    """The position of a series' lowest or highest value that is a placeholder, if one is.

    It lies far from the rest, and either repeats exactly or is a number that is usual for the
    purpose. Zero is never one, since it is what a closed shop sells.
    """
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    lengths = np.diff(starts, append=len(series))
    if not len(starts):
        return None
    # Row 0 is for the low end of each series, and row 1 for the high end.
    ends, nearest, repeats = np.empty((3, 2, len(starts)))
    for side, (pick, blank) in enumerate([(np.minimum, np.inf), (np.maximum, -np.inf)]):
        ends[side] = pick.reduceat(values, starts)
        at_the_end = values == ends[side].repeat(lengths)
        repeats[side] = np.add.reduceat(at_the_end, starts, dtype=int)
        nearest[side] = pick.reduceat(np.where(at_the_end, blank, values), starts)
    with np.errstate(over="ignore"):
        gaps, spread = np.abs(ends - nearest), np.maximum(nearest[1] - nearest[0], 0)
    has_others = np.isfinite(nearest)
    far = has_others & (ends != 0) & (gaps / 2 > spread)
    only_negative = has_others & (ends < 0) & (nearest >= 0)
    # A usual placeholder need not be as far, but a price of 999 beside one of 799 is none.
    apart = has_others & (gaps > np.abs(nearest)) & (gaps > spread / 2)
    apart |= only_negative | (ends < 0) & (repeats > 1)
    # Among thousands of skewed series, some have a far value twice, or have 999, by chance. Then
    # that number is one of many, whereas a placeholder makes up much of all that lies far out.
    odd = (far | only_negative) & (spread > 0)
    outlying: Counter[float] = Counter()
    for end, count in zip(ends[odd], repeats[odd], strict=True):
        outlying[end] += count
    all_outlying = outlying.total()
    for at in zip(*np.nonzero(apart | odd), strict=True):
        end, own = ends[at], values[starts[at[1]] :][: lengths[at[1]]]
        repeated, stands_out = repeats[at] > 1, 5 * max(outlying[end], repeats[at]) >= all_outlying
        found = (
            apart[at] and (repeated or stands_out) and _USUAL_PLACEHOLDER.fullmatch(f"{end:.15g}")
        )
        if not found and odd[at] and repeated and stands_out:
            distinct = np.unique(own[own != end])
            # Rare counts come in packs, so 0, 0, 1, 0, 50, 0, 50 is what it says.
            in_packs = np.mean(own == 0) > 0.5 and np.all(own % 1 == 0)
            varied = measured and len(distinct) >= _FEWEST_DISTINCT and not in_packs
            set_off = gaps[at] > 3 * np.diff(distinct).mean()
            found = (far[at] and varied) or (only_negative[at] and set_off)
        if found:
            return int(starts[at[1]] + np.argmax(own == end))
    return None


def counts_without_zeros(series: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` series count units or packs, and often have just one but never none."""
    least = np.full(count, np.inf)
    np.minimum.at(least, series, np.where(values > 0, values, np.inf))
    with np.errstate(over="ignore", invalid="ignore"):
        units = values / least[series]
        broken, ones, more = (
            np.bincount(series[each], minlength=count)
            for each in (np.abs(units - np.rint(units)) > 1e-6, units == 1, units > 1)
        )
    small = (broken == 0) & (ones >= np.maximum(2, more / 50)) & ((more > 0) | (least == 1))
    # A few sales may have been cancelled out by returns. More zeros show that they are written.
    return small & (10 * np.sum(values <= 0) < ones[small].sum())


def jumps_without_zeros(series: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Each series' changes as a share of its values; none in a table that reaches down to zero."""
    if 50 * np.sum(values <= 0) >= len(values):
        return np.zeros(count)
    within = np.diff(series) == 0
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        changes = np.bincount(series[1:][within], np.abs(np.diff(values))[within], count)
        return changes / np.bincount(series, values, count)


def respelt(names: list[str], series: np.ndarray, times: np.ndarray) -> tuple[int, int] | None:
    """A rarer and a commoner series whose names are nearly the same, and whose rows make one."""
    counts = np.bincount(series, minlength=len(names))
    starts, present = np.cumsum(counts) - counts, np.flatnonzero(counts)

    def make_one(rare: int, usual: int) -> bool:
        own, other = (times[starts[at] :][: counts[at]] for at in (rare, usual))
        return len(own) <= min(2, len(other) / 4) or not np.isin(own, other).any()

    # Some names differ only in case, accents, punctuation or leading zeros.
    alike = []
    commonest: dict[str, int] = {}
    for at in present[np.argsort(-counts[present], kind="stable")]:
        bare = re.sub(r"(?<![\d.])0+(?=\d)|\.0$", "", unaccented(names[at]))
        bare = key(re.sub(r"(?<=\d)\W+(?=\d)", "and", bare))  # so that 1/12 is not 11/2
        if (usual := commonest.setdefault(bare, at)) != at:
            alike.append((at, usual))
    slips = [pair for pair in alike if make_one(*pair)]
    # Where most such pairs are full series side by side, the spelling is meant to matter.
    if slips and 2 * len(slips) >= len(alike):
        return slips[0]

    # Others have a letter wrong, in the one row that a nearly unbroken series lacks.
    if 0 < len(lone := np.flatnonzero(counts == 1)) <= _MOST_COMPARED:
        distinct = np.unique(times)
        spans = len(distinct) - np.searchsorted(distinct, times[starts[present]])
        unbroken = present[counts[present] >= np.maximum(0.9 * spans - 1, 4)]
        for rare in lone:
            lacking = np.setdiff1d(unbroken, series[times == times[starts[rare]]])
            for usual in lacking if len(lacking) <= _MOST_COMPARED else ():
                if _is_typo(names[rare], names[usual]):
                    return rare, usual
    return None


def _is_typo(name: str, other: str) -> bool:
    """Whether names differ by a letter or so, and not by a code, as shop 1 and shop B do."""
    codes = [re.findall(r"\d+|\b\w{1,2}\b", each) for each in (name, other)]
    return codes[0] == codes[1] and difflib.SequenceMatcher(None, name, other).ratio() >= 0.75
