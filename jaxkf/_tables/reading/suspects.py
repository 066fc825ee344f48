"""Find what can be read but may not mean what it says: placeholders, absent zeros, misspelt ids.

The arrays here have an entry for each value that is not missing, in order of series and time.
"""

import difflib
import re

import numpy as np

from .source import key, unaccented

_USUAL_PLACEHOLDER = re.compile(
    r"-9{2,}(\.9+|\.25)?|9{3,}(\.9+)?|99\.9+|-?3276\.?[78]|6553\.?5|-?214748364[78]|.*e\+[23]\d"
)
_FEWEST_CHANGES = 6  # A series with fewer, such as a tariff, may well repeat a far value.
_MAX_CHANCE_OF_A_TIE = 0.002  # The risk for a table of taking equal real values for a placeholder.
_MOST_COMPARED = 100  # No typo is sought if more series have a single row, or lack that row's time.


@np.errstate(over="ignore", invalid="ignore")
def placeholder(series: np.ndarray, values: np.ndarray, *, measured: bool) -> int | None:
    """The position of a value that seems to stand for a missing one, if there is any.

    It lies far from the rest of its series, and either repeats exactly or is a number that is usual
    for the purpose. A usual number may also lie among the rest, if it repeats as they do not. Zero
    is never one, since it is what a closed shop sells.
    """
    if not len(values):
        return None
    within = np.diff(series) == 0
    changes = np.bincount(series[1:][within & (np.diff(values) != 0)], minlength=series[-1] + 1)
    lengths, whole = np.bincount(series), np.bincount(series, values % 1 != 0) == 0
    # Rare counts come in packs, so 0, 0, 1, 0, 50, 0, 50 is what it says.
    in_packs = whole & (2 * np.bincount(series, values == 0) > lengths)
    varied = (changes >= _FEWEST_CHANGES) & ~in_packs & measured

    # From here on each distinct value of a series counts once, however often it repeats.
    order = np.lexsort((values, series))
    firsts = np.flatnonzero(np.append(True, ~within | (np.diff(values[order]) != 0)))
    repeats, places = np.diff(firsts, append=len(order)), order[firsts]
    series, values = series[places], values[places]
    sizes = np.bincount(series)
    highest = np.cumsum(sizes)[series] - 1
    lowest, size = highest - sizes[series] + 1, sizes[series]
    low, high = lowest + size // 4, highest - size // 4
    spread = values[high] - values[low]
    beyond = np.fmax(values[low] - values, values - values[high])
    spacing = np.where(size > 3, spread / np.maximum(high - low, 1), np.abs(values[highest]))
    steps = np.where(np.diff(series) == 0, np.diff(values), np.inf)
    gap = np.minimum(np.append(np.inf, steps), np.append(steps, np.inf))

    far = (values != 0) & (beyond > 3 * spread) & (gap > np.maximum(spread, 10 * spacing))
    lowest_negative = (values < 0) & (values == values[lowest])
    only_negative = lowest_negative & (size > 1) & (values + gap >= 0)
    odd = far & varied[series] | only_negative & (gap > 3 * spacing) & (spacing > 0)
    # A usual placeholder need not be as far out, but a price of 999 beside one of 799 is none.
    apart = (size > 1) & (gap > np.abs(values) * (0.5 if measured else 0.8)) & (values != 0)
    apart &= (size <= 3) | (gap > spread)
    apart |= only_negative | lowest_negative & (repeats > 1)

    # Each further tie is about as likely as those among the series' other values. That fails where
    # values are held for a while, and where people set them, as they do a price of 999.
    others = lengths[series] - repeats
    tie_share = (others - size + 2) / (others + 1)
    tied = tie_share**repeats < _MAX_CHANCE_OF_A_TIE / len(lengths)
    tied &= (repeats >= 2 * np.maximum(np.roll(repeats, 1), np.roll(repeats, -1))) & (size > 12)
    tied &= (2 * changes[series] > others) & (measured | (values < 0))

    # Among thousands of skewed series, some have a far value twice, or have 999, by chance. Then
    # that number is one of many, whereas a placeholder makes up much of all that lies far out.
    candidates = np.flatnonzero(odd | apart | tied)
    numbers, which = np.unique(values[candidates], return_inverse=True)
    outlying = np.bincount(which, (repeats * odd)[candidates], len(numbers))
    stands_out = 5 * np.maximum(outlying[which], 1) >= outlying.sum()
    usual = np.array([bool(_USUAL_PLACEHOLDER.fullmatch(f"{x:.15g}")) for x in numbers], bool)
    usual, repeated = usual[which], repeats[candidates] > 1
    found = usual & (apart[candidates] & (repeated | stands_out) | tied[candidates])
    found |= odd[candidates] & repeated & stands_out
    return int(places[candidates[found]].min()) if found.any() else None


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


def may_omit_zeros(series: np.ndarray, regressor: np.ndarray) -> bool:
    """Whether a regressor with gaps is never zero, and is a mere flag or has many gaps.

    Those before its first number do not count, since a lag has them.
    """
    known = ~np.isnan(regressor)
    if known.all() or np.any(regressor == 0):
        return False
    gaps = ~known & (np.maximum.accumulate(np.where(known, series, -1)) == series)
    return bool(len(np.unique(regressor[known])) == 1 or gaps.mean() > 0.2)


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
                    return int(rare), int(usual)
    return None


def _is_typo(name: str, other: str) -> bool:
    """Whether names differ by a letter or so, and not by a code, as shop 1 and shop B do."""
    codes = [re.findall(r"\d+|\b\w{1,2}\b", each) for each in (name, other)]
    return codes[0] == codes[1] and difflib.SequenceMatcher(None, name, other).ratio() >= 0.75
