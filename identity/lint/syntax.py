"""Postgres's parse trees, as JSON. A node is a dict with one key, its kind; a default value is left out."""

import json
import zlib
from collections.abc import Iterator
from typing import Any

from pglast import parser

Node = dict[str, Any]
Name = tuple[str, ...]

MAX_STATEMENT = 512 * 1024


def parse(sql: str) -> list[Node]:
    """Parses SQL into statements, or raises ParseError. Locations count the bytes of UTF-8."""
    statements: list[Node] = json.loads(parser.parse_sql_json(sql)).get("stmts", [])
    return statements


def packed(tree: Node) -> bytes:
    """A tree to keep. As objects, it takes hundreds of times the memory of its SQL."""
    return zlib.compress(json.dumps(tree).encode(), 1)


def unpacked(data: bytes) -> Node:
    tree: Node = json.loads(zlib.decompress(data))
    return tree


def uncast(node: Node) -> Node:
    while "TypeCast" in node:
        node = node["TypeCast"]["arg"]
    return node


def column_of(node: Node) -> str:
    return "".join(columns_in(node)) if "ColumnRef" in uncast(node) else ""


def calls_in(tree: Any) -> set[Name]:
    return {words(call["funcname"]) for call in find(tree, "FuncCall")}


def relations_in(tree: Any) -> list[Name]:
    """The tables and views that are read, less the names that a WITH in scope defines."""
    found: dict[Name, None] = {}
    # With each node go the WITH clauses around it: their names by position, and how many of them it sees.
    stack: list[tuple[Any, tuple[tuple[dict[Name, int], int], ...]]] = [(tree, ())]
    while stack:
        node, around = stack.pop()
        if type(node) is list:
            stack += [(each, around) for each in reversed(node)]
        elif type(node) is dict and "RangeVar" in node:
            name = name_of(node["RangeVar"])
            if not any(names.get(name, seen) < seen for names, seen in around):
                found[name] = None
        elif type(node) is dict and (clause := node.get("withClause")):
            queries = clause["ctes"]
            names: dict[Name, int] = {(q["CommonTableExpr"]["ctename"],): n for n, q in enumerate(queries)}
            rest = [value for key, value in node.items() if key != "withClause"]
            for number, part in enumerate([*queries, rest]):
                stack.append((part, (*around, (names, len(queries) if "recursive" in clause else number))))
        elif type(node) is dict:
            stack += [(each, around) for each in reversed(node.values())]
    return list(found)


def opened(node: Node) -> tuple[str, Node]:
    return next(iter(node.items()), ("", {}))


def find(tree: Any, kind: str, *, outside: str = "") -> Iterator[Node]:
    """Every node of a kind, in the order written, except those under the key `outside`."""
    stack: list[Iterator[tuple[object, Any]]] = [iter([(None, tree)])]
    while stack:
        for key, value in stack[-1]:
            if key == outside:
                continue
            if key == kind:
                yield value
            if type(value) is dict or type(value) is list:
                stack.append(iter(value.items()) if type(value) is dict else enumerate(value))
                break
        else:
            stack.pop()


def words(tree: Any) -> tuple[str, ...]:
    return tuple(node.get("sval", "") for node in find(tree, "String"))


def texts(tree: Any) -> list[str]:
    return [node["sval"].get("sval", "") for node in find(tree, "A_Const") if "sval" in node]


def name_of(relation: Node) -> tuple[str, ...]:
    return tuple(relation[part] for part in ("schemaname", "relname") if part in relation)


def columns_in(tree: Any, *, outside: str = "") -> list[str]:
    return [name for node in find(tree, "ColumnRef", outside=outside) for name in words(node)[-1:]]


def roles_in(tree: Any) -> frozenset[str]:
    return frozenset(
        role.get("rolename") or role["roletype"].removeprefix("ROLESPEC_").lower()
        for role in find(tree, "RoleSpec")
    )


def switches(tree: Any) -> dict[str, bool]:
    """Options such as `security_invoker = on` and BYPASSRLS."""
    found = {}
    for option in find(tree, "DefElem"):
        kind, value = opened(option.get("arg", {}))
        if kind in ("Boolean", "Integer"):
            found[option["defname"]] = any(value.values())
        else:
            said = "".join(words(option.get("arg"))).lower()
            found[option["defname"]] = not kind or said in ("on", "true", "t", "yes", "y", "1")
    return found


def quoted(*parts: str | None) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in parts if part)


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
