"""Reads SQL as migration tools and psql take it, and applies it to a schema."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pglast import parser

from identity.lint import ddl
from identity.lint.dialects import INCLUDE, included, upgrade_of, with_placeholders_filled
from identity.lint.files import read
from identity.lint.findings import Comments, Finding, Lines, Place
from identity.lint.plpgsql import MAX_NESTING, Block
from identity.lint.schema import MAX_SIZE, Schema, Session, TooLarge
from identity.lint.splitting import Piece, pieces
from identity.lint.statement import Statement
from identity.lint.syntax import MAX_STATEMENT, parse

_MAX_INCLUSIONS = 20

_DATA = re.compile(r"(?:insert\s+into|update|delete\s+from|copy)\s", re.I)
_TRANSACTION = re.compile(r"(?:(begin|start)|(rollback|abort)|commit|end)\b(?!.*\bto\b)", re.I | re.S)
_SAVEPOINT = re.compile(
    r'(?:savepoint|(rollback)\s+(?:(?:work|transaction)\s+)?to(?:\s+savepoint)?)\s+"?([^\s";]+)', re.I
)
_SET_VARIABLE = re.compile(r"\\set\s+(\w+)\s+'?([\w.\"]{1,130})'?\s*$")
_ODD_CHARACTER = re.compile(
    "[\u00a0\u00ad\u2000-\u200f\u2013\u2014\u2018-\u201f\u2028-\u202f\u2060\u3000\ufeff]"
)


@dataclass(frozen=True)
class Replay:
    findings: list[Finding]
    schema: Schema = field(default_factory=Schema)
    # How often each file has been run, by its real path.
    runs: Counter[str] = field(default_factory=Counter)
    psql_variables: dict[str, str] = field(default_factory=dict)

    def end_session(self) -> None:
        self.schema.session = Session()
        self.psql_variables.clear()

    def file(self, path: Path, depth: int = 0) -> None:
        self.runs[os.path.realpath(path)] += 1
        if (text := read(path, self.findings)) is not None:
            self.run(upgrade_of(text), Place(str(path), 1), depth=depth)

    def run(self, sql: str, start: Place, *, pinned: bool = False, depth: int = 0) -> None:
        """Applies SQL to the schema.

        With `pinned`, the SQL is not in the file word for word, so every finding is reported at `start`.
        """
        spans = ((each.start, each.end) for each in pieces(sql) if each.kind == "comment")
        comments = Comments(sql, spans if re.search("(?i)identity-lint|system[- ]wide", sql) else ())
        lines = Lines(sql)
        for piece in _committed(sql):
            if _DATA.match(sql, piece.start):
                continue
            text = _Text(sql[piece.start : piece.end], lines.at(piece.start), start, pinned, comments)
            if include := INCLUDE.match(text.sql):
                self._include(included(include, Path(start.file)), text.place(), depth)
            elif variable := _SET_VARIABLE.match(text.sql):
                self.psql_variables[variable[1]] = variable[2]
            elif piece.kind == "statement" and not self._statement(text, depth):
                return
        self.findings.extend(comments.faults(start.file, start.line - 1))

    def _include(self, path: Path, place: Place, depth: int) -> None:
        if depth < MAX_NESTING and self.runs[os.path.realpath(path)] < _MAX_INCLUSIONS:
            self.file(Path(os.path.normpath(path)), depth + 1)
        else:
            message = f"{path.name} is included over {MAX_NESTING} deep, or over {_MAX_INCLUSIONS} times"
            self.findings.append(Finding(place, "unreadable", message))

    def _statement(self, text: "_Text", depth: int) -> bool:
        """Applies one statement. Returns False if Postgres would stop there."""
        sql, place = text.sql, text.place()
        if len(sql) > MAX_STATEMENT:
            self.findings.append(
                Finding(place, "unreadable", f"this statement is over {MAX_STATEMENT:,} characters")
            )
            return False
        if sql.rstrip().endswith("\\gexec"):
            if not re.search(r"'create\s+(database|extension)\s", sql, re.I):
                self.findings.append(Finding(place, "not-followed", "this SQL is built as it runs"))
            return True
        try:
            try:
                statements = parse(sql)
            except parser.ParseError:
                statements = parse(sql := with_placeholders_filled(sql, self.psql_variables))
            breaks = Lines(sql.encode().decode("latin-1"))
            remarks = text.start.comments + text.comments.about(text.line, text.line + sql.count("\n"))
            at = Statement(
                self.schema, self.findings, sql, place, remarks, lambda n: text.place(breaks.at(n) - 1)
            )
            block = Block(self.schema, self.findings, self._run_inner, place, depth)
            for tree in (each["stmt"] for each in statements):
                if "DoStmt" in tree:
                    block.do(with_placeholders_filled(sql, self.psql_variables))
                elif tree.keys() & {"SelectStmt", "CallStmt"}:
                    block.calls(tree)
                ddl.apply(at, tree)
        except TooLarge:
            if TooLarge not in self.schema.reported:
                self.schema.reported.add(TooLarge)
                message = (
                    f"the schema is too large: its tables, columns and grants are over {MAX_SIZE:,} parts"
                )
                self.findings.append(Finding(place, "unreadable", message))
            return False
        except (parser.ParseError, RecursionError, UnicodeError) as error:
            line, why = _fault(sql, error)
            self.findings.append(
                Finding(text.place(line), "unreadable", f"Postgres cannot parse this: {why}")
            )
            return False
        return True

    def _run_inner(self, sql: str, place: Place, depth: int) -> None:
        self.run(sql, place, pinned=True, depth=depth)


@dataclass(frozen=True)
class _Text:
    """One statement or command, which begins at `line` of a script that begins at `start`."""

    sql: str
    line: int
    start: Place
    pinned: bool
    comments: Comments

    def place(self, lines_down: int = 0) -> Place:
        line = self.line + lines_down
        shown = self.start.line if self.pinned else self.start.line + line - 1
        return Place(self.start.file, shown, self.start.comments + self.comments.about(line))


def _committed(sql: str) -> Iterator[Piece]:
    """The statements, commands and includes of a script, less those that are rolled back."""
    savepoints: dict[str, int] = {}
    held: list[Piece] | None = None
    for piece in pieces(sql):
        if piece.kind == "comment" and not INCLUDE.match(sql[piece.start : piece.end]):
            continue
        if savepoint := _SAVEPOINT.match(sql, piece.start, piece.end):
            held, name = held or [], savepoint[2].lower()  # A migration tool may have begun the transaction.
            if savepoint[1]:
                del held[savepoints.get(name, len(held)) :]
            else:
                savepoints[name] = len(held)
            continue
        if control := _TRANSACTION.match(sql, piece.start, piece.end):
            yield from () if control[2] else held or ()
            held = [] if control[1] else None
        if held is None:
            yield piece
        else:
            held.append(piece)
    yield from held or ()


def _fault(sql: str, error: Exception) -> tuple[int, str]:
    """How many lines into the statement the error is, and its cause."""
    if isinstance(error, RecursionError):
        return 0, "it is nested too deeply"
    line, why = 0, " ".join(str(error.args[0]).split())[:120]
    try:
        # pglast's offsets are exact only in ASCII.
        parser.parse_sql_json(re.sub(r"[^\x00-\x7f]", "x", sql))
    except parser.ParseError as again:
        line = sql.count("\n", 0, len(sql.rstrip()) if again.args[1] is None else again.args[1])
    if odd := _ODD_CHARACTER.search(sql.split("\n")[line]):
        why = f"the line has a {unicodedata.name(odd[0]).lower()} (U+{ord(odd[0]):04X}); retype it"
    return line, why
