from datetime import UTC, date, datetime

import pytest
import typer

from identity.cli import dates
from identity.cli.typed import moment

WEDNESDAY = date(2030, 1, 30)


def parsed(text, *, deadline):
    found = dates.parse(text, "--until", WEDNESDAY, ahead=deadline, end_of_day=deadline)
    assert found.tzinfo == UTC
    return f"{found:%F %R}"


@pytest.mark.parametrize(
    "text",
    [
        *("2030-01-31", "20300131", "2030/1/31", "31.01.2030", "31/1/2030", "1/31/2030", "31-Jan-2030"),
        *("31 january 2030", "Jan. 31st,\u00a02030", "31. Jan 2030", "Tomorrow", " thu "),
        *("Thu, 31 Jan 2030", "2030 Jan 31"),
    ],
)
def test_a_deadline_with_no_time_lasts_to_the_end_of_its_day(text):
    assert parsed(text, deadline=True) == "2030-02-01 00:00"


@pytest.mark.parametrize(
    "text",
    [
        *("2030-01-31T17:00", "2030-01-31t17:00:00z", "2030-01-31 18:00:00.5+01:00", "2030-01-31 17"),
        *("31 Jan 2030, 17:00 UTC", "thursday at 5 pm", "1/31/2030 5:00:00 PM", "thurs 9am GMT-08:00"),
    ],
)
def test_a_time_of_day_is_kept(text):
    assert parsed(text, deadline=True) == "2030-01-31 17:00"


@pytest.mark.parametrize(
    ("text", "since", "until"),
    [
        ("friday", "2030-01-25", "2030-02-02"),
        ("wednesday", "2030-01-30", "2030-01-31"),
        ("tuesday", "2030-01-29", "2030-02-06"),
        ("2/2/2030", "2030-02-02", "2030-02-03"),
        ("3 Sept 2030", "2030-09-03", "2030-09-04"),
    ],
)
def test_a_weekday_lies_ahead_only_for_a_deadline(text, since, until):
    assert (parsed(text, deadline=False), parsed(text, deadline=True)) == (f"{since} 00:00", f"{until} 00:00")


def test_a_date_that_could_be_two_days_is_refused_with_both():
    with pytest.raises(typer.BadParameter, match="--until could be 2030-01-02 or 2030-02-01"):
        moment("01/02/2030", "--until", ahead=True, end_of_day=True)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "30",
        "t",
        "jan 31",
        "31/1/30",
        "2030-02-30",
        "next friday",
        "friday 5pm EST",
        "fri 25:00",
        "9999-12-31",
    ],
)
def test_what_is_no_date_is_refused(text):
    with pytest.raises(typer.BadParameter, match="--until must be"):
        moment(text, "--until", ahead=True, end_of_day=True)


def test_a_duration_counts_forward_only_for_a_deadline():
    assert moment("1d", "--since") < datetime.now(UTC) < moment("1d", "--until", ahead=True, end_of_day=True)
