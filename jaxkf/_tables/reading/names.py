"""What a header says of its column. Values decide what a column is; these words break ties."""

import re

from .source import key, unaccented

VALUE_NAMES = ("y", "value", "target")
_TIME = "ds date datetime timestamp time datum fecha period day week month quarter year jahr t step"
TIME_NAMES = _TIME.split()  # They are in order of preference.
_PART_NAMES = {
    "year": "year yr yyyy jahr annee ano anno jaar",
    "half": "half halfyear semester semestre halbjahr",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month monat mois mes mese maand",
    "week": "week woche kw semaine semana settimana",
    "day": "day dy dd tag jour dia giorno dag",
    "hour": "hour hr hh hourending hourofday stunde heure hora ora uur",
    "minute": "minute",
    "second": "second",
}
_PARTS = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
_IDS = "id series name key code sku item product store shop site station sensor symbol ticker"
_GROUPS = (
    "branch region area zone district state country city firm company plant line unit team group "
    "class grade category type dept department filiale magasin tienda"
)


def names_a_time(header: str) -> bool:
    return key(header) in TIME_NAMES


def part_named(header: str) -> str | None:
    """The part of a time that a header names, such as "year" or "hour"."""
    return _PARTS.get(unaccented(key(header)))


def names_a_time_or_part(header: str) -> bool:
    return names_a_time(header) or part_named(header) is not None


def may_name_a_month(header: str) -> bool:
    """Whether a header is one that months often have, but other things too; or there was none."""
    return bool(re.fullmatch(r"mm|mon?|period|(column|unnamed)\d+|", key(header)))


def names_a_group(header: str) -> bool:
    """Whether a header says that its numbers stand for shops, regions or the like."""
    if names_an_id(header) or key(header) in _GROUPS.split():
        return True
    # In one such as product_code or StoreNo, any word will do, unless another names a time.
    words = re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", header)
    of_groups = any(key(word) in f"{_IDS} {_GROUPS}".split() for word in words)
    return of_groups and not any(map(names_a_time_or_part, words))


def names_no_time(header: str) -> bool:
    """Whether a header says that its numbers are values, or stand for groups."""
    return names_a_group(header) or key(header) in VALUE_NAMES


def is_unnamed(header: str) -> bool:
    """Whether a header is one that an index gets when its frame is saved."""
    return bool(re.fullmatch(r"(unnamed\d*|indexlevel\d+|index|rownames)?", key(header)))


def names_an_id(header: str) -> bool:
    """Whether a header is one that ids often have, or ends in ID as shop_id and ShopID do."""
    ends_in_id = re.search(r"[\W_][iI][dD]$|[a-z]I[dD]$", header)
    return key(header) in (*_IDS.split(), "uniqueid") or bool(ends_in_id)
