"""Files as people save them."""

import csv
import io
from datetime import UTC, datetime

import pytest

from identity.errors import InvalidArgument
from identity.saved_text import open_saved
from identity.scopes import RESOURCES
from identity.server.primitives.dates import unix_time
from identity.server.process.importing.csv_file import Unreadable, read_rows
from identity.server.process.importing.files import files
from tests.server.process.importing.company import HEADERS

ROWS = [["7", "ann", "ann@example.com", 'Zoë "Z"; a, b'], ["8", "bob", "", ""]]
HEADER = HEADERS["users"]


def text_of(rows=(HEADER, *ROWS), **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


@pytest.fixture
def ignored():
    return []


@pytest.fixture
def read(tmp_path, ignored):
    def rows_in(data):
        (path := tmp_path / "users.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        with open_saved(path) as file:
            return list(read_rows(file, HEADER, ["display_name"], ignored.append))

    return rows_in


SAVED = {
    **{f"delimiter {each!r}": text_of(delimiter=each) for each in ",;\t|"},
    **{f"line end {each!r}": text_of(lineterminator=each) for each in ("\r\n", "\r", "\r\r\n")},
    **{each: text_of().encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "all quoted": text_of(quoting=csv.QUOTE_ALL),
    "columns reversed": text_of([row[::-1] for row in (HEADER, *ROWS)]),
    "header as typed": text_of([[" ID", "Handle", "E-mail", "Display Name "], *ROWS]),
    "title": "sep=,\nUsers, by id,,\n\n" + text_of(),
    "empty rows": text_of([HEADER, [], ROWS[0], ["", " ", "", ""], ROWS[1], []]),
    "empty columns": text_of([["", *row, "", ""] for row in (HEADER, *ROWS)]),
    "short row": text_of([HEADER, ROWS[0], ROWS[1][:2]]),
    "joined": text_of([HEADER, ROWS[0], HEADER, ROWS[1]]),
    "padded": text_of([[f"\xa0{cell} " for cell in row] for row in (HEADER, *ROWS)]),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_same_rows(read, form):
    assert [(row.cells, row.fault) for row in read(SAVED[form])] == [(cells, "") for cells in ROWS]


@pytest.mark.parametrize(
    ("data", "line", "cause"),
    [
        ("", 1, "no header names the columns id, handle, email, display_name"),
        (text_of(ROWS), 1, "no header"),
        (b"PK\x03\x04\x14\0\0\0\xff", 1, "not text"),
        ("Users\nid,handle\n", 2, "the column email is missing"),
        ("id,handle,email,ID\n", 1, "the column id is there twice"),
        (
            "id,handle,email,dispay_name\n",
            1,
            "the column 'dispay_name' is unknown. If it is not display_name",
        ),
        ("id,handle,email,display_name,Is Active\n", 1, "the column 'Is Active' would have no effect"),
        (text_of() + '9,cy,,"Cy\n10,dee,,\n', 4, "a quote is not closed"),
        pytest.param(text_of() + "x" * 70_000, 4, "over 65,536 characters", id="long line"),
        pytest.param(text_of() + '"\n",' * 70_000, 4, "over 65,536 characters", id="long row"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_its_line(read, data, line, cause):
    with pytest.raises(Unreadable) as caught:
        read(data)
    assert caught.value.line == line and cause in caught.value.cause


def test_a_harmless_unknown_column_is_ignored_and_named(read, ignored):
    rows = read(text_of([["Remarks", *row] for row in (HEADER, *ROWS)]))
    assert [row.cells for row in rows] == ROWS and ignored == ["Remarks"]


def test_a_row_in_another_encoding_or_with_a_stray_cell_is_named(read):
    first, second, third = read(text_of().encode("cp1252") + b"9,cy,,Lee, Cy\n")
    assert (first.line, third.line, second.fault) == (2, 4, "")
    assert "Save the file as CSV UTF-8" in first.fault and "under no column's name" in third.fault


@pytest.mark.parametrize("text", ["42", "042", "42.0", "42,00", "'42", '="42"'])
def test_an_id_as_a_spreadsheet_keeps_it(text):
    assert files(frozenset())[0].columns["id"](text, "id") == 42


@pytest.mark.parametrize("text", ["9.00E+15", "9,01e15", "9007199254740992.0", "1.000", "4.2", "-4", "٤٢"])
def test_an_id_that_may_have_been_another_is_refused(text):
    with pytest.raises(InvalidArgument):
        files(frozenset())[0].columns["id"](text, "id")


@pytest.mark.parametrize(
    "text", ["{read:repo,write:user}", '{"read:repo","write:user"}', '["read:repo", "write:user"]']
)
def test_scopes_may_be_an_exported_array(text):
    read = next(each for each in files(RESOURCES) if "scopes" in each.columns).columns["scopes"]
    assert read(text, "scopes") == read("read:repo write:user", "scopes")


DAYS = "2027-01-31|20270131|2027/1/31|31.01.2027|31/01/2027|1/31/27|31-Jan-27|Jan. 31, 2027|31st January 2027"
TIMES = """2027-01-31T14:30:00Z|2027-01-31 14:30|2027-01-31 15:30:00+01|2027-01-31 14:30:00.000 UTC|1801405800
1801405800000|1/31/2027 2:30 PM
Sun, 31 Jan 2027 14:30:00 GMT|2027-01-31 09:30:00 -0500|31.1.2027, 16:30 UTC+2"""


def test_the_usual_spellings_of_a_time():
    day = datetime(2027, 1, 31, tzinfo=UTC).timestamp()
    for texts, expected in ((DAYS, day), (TIMES, day + 14.5 * 3600)):
        for text in texts.replace("\n", "|").split("|"):
            assert unix_time(text, "time") == expected, text
    assert unix_time("01.02.2027", "time") == unix_time("1 Feb 2027 12:00 am", "time") == day + 86400


@pytest.mark.parametrize(
    "text",
    [
        "1/2/2027",
        "27-01-28",
        "46418",
        "never",
        "2027-02-30",
        "2027-01-31 14:30 CST",
        "1/31/2027 25:00",
        "Jan 2027",
    ],
)
def test_a_time_that_is_ambiguous_or_impossible_is_refused(text):
    with pytest.raises(InvalidArgument):
        unix_time(text, "time")


def test_a_spreadsheets_export_imports_as_the_clean_files_do(company):
    for name, rows in company.rows.items():
        table = [[f"Our {name}"], [], *(row[::-1] for row in [[*map(str.title, HEADERS[name])], *rows])]
        saved = text_of(table, delimiter=";", lineterminator="\r\n").encode("utf-16")
        (company.folder / f"{name.title()}.CSV").write_bytes(saved)
    company.load(save=False)
    for path in list(company.folder.iterdir()):
        path.unlink()
    assert company.load().count(" 0 added") == 5
