"""Parses an option's date, which may also be a weekday, or a word such as "tomorrow"."""

from datetime import date, datetime, timedelta

import typer

from identity.server.primitives import dates

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NEAR_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}


def parse(text: str, flag: str, today: date, *, ahead: bool, end_of_day: bool) -> datetime | None:
    """Like the server's `dates.parse`. A weekday is the next such day with `ahead`, and otherwise the last.

    Today counts as both.
    """
    offsets = dict(_NEAR_DAYS)
    for number, name in enumerate(_WEEKDAYS):
        days = (number - today.weekday()) % 7
        offsets |= {name[:length]: days if ahead else -(-days % 7) for length in range(3, len(name) + 1)}
    named_days = {word: today + timedelta(days=days) for word, days in offsets.items()}
    try:
        return dates.parse(text, named_days, end_of_day=end_of_day)
    except dates.AmbiguousDate as error:
        raise typer.BadParameter(f"{flag} could be {error.either}; write one of those") from None
