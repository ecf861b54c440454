"""The statements that make and change functions, and what a function's source mentions."""

import re
from collections.abc import Iterable

from pglast import parser

from identity.lint.schema import Function, Schema, Table
from identity.lint.statement import Statement, search_path
from identity.lint.syntax import Name, Node, find, packed, parse, texts, words

KINDS = ("OBJECT_FUNCTION", "OBJECT_PROCEDURE", "OBJECT_ROUTINE")

_MAX_CALLED = 100
_COMMENT = re.compile(r"('[^']*')|--[^\n]*|/\*.*?(?:\*/|\Z)", re.S)
_NAME = r'(?<![\w".])((?:"[^"]+"|\w++)(?:\.(?:"[^"]+"|\w++))?)'
_CALL = re.compile(rf"{_NAME}\s*\(")
_RELATION = re.compile(rf"\b(?:from|join|update|into|using|table)[\s(]+(?:only\s+)?{_NAME}", re.I)
_FROM_LIST = re.compile(r"(?is)\b(?:from|using)\b.*?(?=\b(?:select|where|group|order|returning)\b|;|\Z)")
_LISTED = re.compile(rf",\s*+{_NAME}")
_DDL = re.compile(
    r"\b(?:(?:create|alter|drop)\s+(?:table|policy|view)\b(?!\s+(?:if\s+exists\s+)?pg_temp)"
    r"|(?:grant|execute)\s)",
    re.I,
)
# Statements that change nothing in the model, whatever their unknown parts hold.
_HARMLESS = re.compile(
    r"(?:\s|--[^\n]*\n)*+(?:insert|update|delete|select|with|truncate|analyze|vacuum|refresh|reindex|lock"
    r"|(?:create|alter|drop)\s+(?:or\s+replace\s+)?(?:type|sequence|extension|trigger|database)"
    r"|(?:grant|revoke)\s[\w\s,]{1,60}\son\s+(?:database|sequence))\b"
    r"(?!.*;\s*(?:create|alter|drop|grant|revoke|do)\b)",
    re.I | re.S,
)


def _names(pattern: re.Pattern[str], source: str) -> list[Name]:
    found = (re.findall(r'"([^"]+)"|(\w+)', name) for name in dict.fromkeys(pattern.findall(source)))
    return [tuple(quoted or bare.lower() for quoted, bare in parts) for parts in found]


def tables_of(function: Function, schema: Schema) -> list[Table]:
    lists = " ".join(_FROM_LIST.findall(function.source))
    names = dict.fromkeys([*_names(_RELATION, function.source), *_names(_LISTED, lists)])
    found = (schema.get(name, function.search_path) for name in names)
    return [each for each in found if each]


def _signature(types: Iterable[Node]) -> Name:
    return tuple(words(each["names"])[-1] + "[]" * ("arrayBounds" in each) for each in types)


def create(at: Statement, node: Node) -> None:
    *qualifier, name = words(node["funcname"])
    schema = (qualifier or at.schema.search_path)[-1 if qualifier else 0]
    inputs = [
        each
        for each in find(node.get("parameters"), "FunctionParameter")
        if each["mode"] not in ("FUNC_PARAM_OUT", "FUNC_PARAM_TABLE")
    ]
    executors = {role for scope in ("", schema) for role in at.schema.default_executors.get(scope, ())}
    # OR REPLACE keeps the function's grants, and what depends on it.
    function = at.schema.functions.setdefault((schema, name), {}).setdefault(
        _signature(each["argType"] for each in inputs), Function(schema, name, at.place, executors=executors)
    )
    options = {each["defname"]: each.get("arg") for each in find(node.get("options"), "DefElem")}
    body = "".join(words(options.get("as")))
    function.place, function.parameters = at.place, tuple(each.get("name", "") for each in inputs)
    function.returns = "".join(words(node.get("returnType"))[-1:])
    function.source = _COMMENT.sub(lambda match: match[1] or " ", body or at.sql)
    function.calls, function.has_ddl = (
        tuple(_names(_CALL, function.source)),
        bool(_DDL.search(function.source)),
    )
    function.definition = at.sql
    function.defaults = tuple(packed(each["defexpr"]) for each in inputs if "defexpr" in each)
    function.definer, function.search_path = False, (*at.schema.search_path, "public")
    function.query = _query(node.get("sql_body"), body if words(options.get("language")) == ("sql",) else "")
    _set_options(function, node.get("options"))


def _query(standard_body: Node | None, source: str) -> bytes | None:
    try:
        body = standard_body or parse(source)
    except (parser.ParseError, RecursionError):
        return None
    if returned := next(find(body, "returnval"), None):
        return packed({"targetList": [{"ResTarget": {"val": returned}}]})
    statements = standard_body["List"]["items"][0].get("List", {}).get("items", []) if standard_body else body
    query = next(find(statements, "SelectStmt", outside="withClause"), None)
    return packed(query) if query and len(statements) == 1 else None


def _set_options(function: Function, options: list[Node] | None) -> None:
    for option in find(options, "DefElem"):
        if option["defname"] == "security":
            function.definer = option["arg"]["Boolean"].get("boolval", False)
        elif option["defname"] == "set" and option["arg"]["VariableSetStmt"].get("name") == "search_path":
            function.search_path = search_path(texts(option)) or function.search_path


def named(at: Statement, node: Node) -> list[Function]:
    found: list[Function | None] = []
    for each in [node["func"]] if "func" in node else find(node, "ObjectWithArgs"):
        overloads = at.schema.overloads(words(each["objname"]))
        signature = _signature(find(each.get("objargs"), "TypeName"))
        found += overloads.values() if "args_unspecified" in each else [overloads.get(signature)]
    return [each for each in found if each]


def in_schema(at: Statement, *schemas: str) -> list[Function]:
    return [
        each for name, found in at.schema.functions.items() if name[0] in schemas for each in found.values()
    ]


def alter(at: Statement, node: Node) -> None:
    for function in named(at, node):
        _set_options(function, node["actions"])


def _take(at: Statement, function: Function) -> list[Name]:
    overloads = at.schema.functions[function.schema, function.name]
    signatures = [signature for signature, each in overloads.items() if each is function]
    for signature in signatures:
        del overloads[signature]
    return signatures


def move(at: Statement, moved: list[Function], *, schema: str = "", name: str = "") -> None:
    for function in moved:
        for signature in _take(at, function):
            function.schema, function.name = schema or function.schema, name or function.name
            at.schema.functions.setdefault((function.schema, function.name), {})[signature] = function


def drop(at: Statement, dropped: list[Function]) -> None:
    for function in dropped:
        _take(at, function)
        at.schema.drop(function, at.place)


def changes_schema(function: Function, schema: Schema) -> bool:
    """Whether a function, or one that it calls, has statements about tables, policies or grants."""
    reached = [function]
    for each in reached:
        if each.has_ddl:
            return True
        called = (found for name in each.calls for found in schema.overloads(name, each.search_path).values())
        reached += [found for found in called if len(reached) < _MAX_CALLED and found not in reached]
    return False


def is_harmless(sql: str, schema: Schema) -> bool:
    """Whether SQL with unknown parts leaves tables, policies and grants as they are."""
    if not _HARMLESS.match(sql):
        return False
    names = _names(_CALL, sql) if re.match(r"\s*(select|with)\b", sql, re.I) else []
    return not any(changes_schema(each, schema) for name in names for each in schema.overloads(name).values())
