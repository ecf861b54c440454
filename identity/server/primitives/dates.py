"""Reads a time in its usual spellings, and refuses one that could mean two things."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

from identity import errors

# Punctuation has become spaces by the time these are tried.
_YEAR_FIRST = ("%Y %m %d", "%Y %b %d", "%Y %B %d")
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%b %d %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")

_UNIX = re.compile(r"([0-9]{10}(?:\.[0-9]+)?)|([0-9]{13})")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ORDINAL = re.compile(r"(?<=[0-9])(st|nd|rd|th)\b")
_PARTS = re.compile(
    r"(?P<date>[^:]+?)"
    r"(?:(?:t|,? (?:at )?)(?P<hour>\d\d?)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]m))"
    r" ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?: utc)?)?",
    re.ASCII,
)


class AmbiguousDate(ValueError):
    def __init__(self, text: str, days: set[date]) -> None:
        self.text, self.either = text, " or ".join(map(str, sorted(days)))


def parse(
    text: str, named_days: Mapping[str, date] = {}, *, end_of_day: bool = False, short_years: bool = False
) -> datetime | None:
    """Returns the moment in UTC, or None if the text is not a date. With no zone, a time is in UTC.

    A day with no time stands for its start, or with `end_of_day` for its end.
    """
    text = " ".join(text.lower().split())
    parts = _PARTS.fullmatch(_ORDINAL.sub("", text))
    days = set[date]()
    if parts:
        named = named_days.get(parts["date"])
        days = {named} if named else _days(_WEEKDAY.sub("", parts["date"]), short_years)
        if len(days) > 1:
            raise AmbiguousDate(parts["date"], days)
    with suppress(ValueError, OverflowError):
        if parts and days and (seconds := _seconds(parts)) is not None:
            extra = timedelta(days=end_of_day and not parts["hour"], seconds=seconds)
            return datetime.combine(days.pop(), time(), UTC) + extra
        exact = datetime.fromisoformat(text.upper())
        return exact.replace(tzinfo=exact.tzinfo or UTC).astimezone(UTC)
    return None


def unix_time(text: str, field: str) -> float:
    """Reads a field of a data file, which may also be a Unix time or have a two-digit year."""
    if number := _UNIX.fullmatch(text):
        return float(number[1]) if number[1] else int(number[2]) / 1000
    try:
        moment = parse(text, short_years=True)
    except AmbiguousDate as error:
        raise errors.invalid(field, f"be written year first, since {error.text} is {error.either}") from None
    if moment is None:
        raise errors.invalid(field, "be a time such as 2027-01-31 or 2027-01-31T09:30:00Z")
    return moment.timestamp()


def _days(text: str, short_years: bool) -> set[date]:
    """Returns each day that the text could be. Those who write dots put the day first."""
    with suppress(ValueError):
        return {date.fromisoformat(text.upper())}
    words = " ".join(re.findall(r"[^\s,./-]+", text.replace("sept ", "sep ")))
    days = set()
    for form in (*_YEAR_FIRST, *_NAMED_MONTH, *_DAY_FIRST, *(() if "." in text else _MONTH_FIRST)):
        if short_years or "%y" not in form:
            with suppress(ValueError):
                days.add(datetime.strptime(words, form).date())
    # 27-01-28 may have its year first too.
    if days and re.fullmatch(r"\d\d-\d\d-\d\d", text):
        with suppress(ValueError):
            days.add(datetime.strptime(words, "%y %m %d").date())
    return days


def _seconds(parts: re.Match[str]) -> float | None:
    """Returns the time since the day's midnight in UTC, or None if there is no such time."""
    hour, minute, second, zone_hours, zone_minutes = (
        float((parts[name] or "0").replace(",", "."))
        for name in ("hour", "minute", "second", "zone_hours", "zone_minutes")
    )
    if hour > (12 if parts["half"] else 23) or max(minute, second, zone_minutes) >= 60 or zone_hours > 14:
        return None
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    ahead = (zone_hours * 60 + zone_minutes) * (-60 if parts["sign"] == "-" else 60)
    return hour * 3600 + minute * 60 + second - ahead
