"""Works out what a test ties together: the caller, the row's columns, and the tables of its subqueries.

`EXISTS (SELECT FROM member m WHERE m.org_id = note.org_id AND m.user_id = auth.uid())` ties `org_id` to `m`,
and `m` to the caller. A test has one `Way` for each branch by which it can be true.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

from identity.lint.functions import tables_of
from identity.lint.schema import Expression, Function, Schema, Table
from identity.lint.syntax import Name, Node, find, name_of, opened, texts, uncast, unpacked, words

MAX_STEPS = 50_000
CALLER_FUNCTIONS = frozenset(
    {
        *("current_setting", "pg_has_role", "koder_id.bound_places"),
        *("auth.uid", "auth.jwt", "auth.email", "auth.role", "auth.user_id", "auth.session"),
    }
)
_ROLE_WORDS = re.compile(r"\b(current_user|session_user|current_role)\b", re.I)
# What callers can write for themselves, on Supabase and PostgREST.
_SELF_ASSERTED = re.compile(r"\b(user_metadata|raw_user_meta_data|request\.headers?|request\.cookies?)\b")
# "No scope is set" and "has signed in" are true of anyone.
_TRUE_OF_ANYONE = {"", "authenticated", "anon"}
_ONE_COLUMN = re.compile(r"unnest|generate_series|jsonb?_array_elements(_text)?|\w+_to_table")


class Term(NamedTuple):
    kind: str
    name: str = ""


CALLER, SELF_ASSERTED, ITSELF = Term("caller"), Term("self-asserted"), Term("compared with itself")


class Way(NamedTuple):
    # What a value is made from. A test has none.
    terms: frozenset[Term] = frozenset()
    ties: frozenset[frozenset[Term]] = frozenset()

    def tied(self, *more: Term) -> "Way":
        terms = self.terms | set(more)
        terms -= {CALLER} if SELF_ASSERTED in terms else set()
        return Way(frozenset(), self.ties | {terms} if terms else self.ties)

    def reached(self) -> set[Term]:
        """All that is tied to the caller, the caller included. Empty if nothing tests the caller."""
        found: set[Term] = set()
        while more := {term for tie in self.ties if tie & (found | {CALLER}) for term in tie} - found:
            found |= more
        return found


Ways = set[Way]
_ALWAYS = Way()


class TooComplex(Exception):
    pass


def _made_of(*terms: Term) -> Ways:
    return {Way(frozenset(terms))}


@dataclass(frozen=True)
class _Source:
    """One item of a FROM clause. `columns` is None if they are not known."""

    alias: str
    term: Term
    columns: Iterable[str] | None


@dataclass(frozen=True)
class _Scope:
    # The policy's condition, or the function whose body is being read.
    owner: Expression | Function
    levels: tuple[list[_Source], ...] = ()
    queries: Mapping[str, Node] = field(default_factory=dict)
    arguments: Mapping[str | int, Ways] = field(default_factory=dict)
    within: tuple[Function, ...] = ()


class Ties:
    def __init__(
        self, schema: Schema, caller_functions: frozenset[str], filters: Callable[[Table], bool]
    ) -> None:
        """`filters` says whether a table's own policies show a caller only that caller's rows."""
        self._schema, self._caller_functions, self._filters = schema, caller_functions, filters
        self._mentions: dict[tuple[Function, bool], frozenset[Term]] = {}
        self._numbers = count()
        self._steps = 0

    def of(self, test: Node, expression: Expression) -> Ways:
        """Raises TooComplex or RecursionError."""
        before, self._steps = self._steps, 0
        try:
            return self._test(test, _Scope(expression))
        finally:
            self._steps = before

    def names_caller(self, name: Name) -> bool:
        return not self._caller_functions.isdisjoint({".".join(name), *name[-1:]})

    def mentioned_by(self, function: Function, definer: bool = False) -> frozenset[Term]:
        """Whether the caller is named anywhere in a function, or in what it calls and reads."""
        definer = definer or function.definer
        if (function, definer) not in self._mentions:
            self._mentions[function, definer] = frozenset()
            called = function.calls
            inner = [
                each
                for name in called
                for each in self._schema.overloads(name, function.search_path).values()
            ]
            terms = {term for each in inner for term in self.mentioned_by(each, definer)}
            if (
                any(map(self.names_caller, called))
                or _ROLE_WORDS.search(function.source)
                or any(self._is_filtered(each, definer) for each in tables_of(function, self._schema))
            ):
                terms.add(CALLER)
            if _SELF_ASSERTED.search(function.source):
                terms.add(SELF_ASSERTED)
            self._mentions[function, definer] = frozenset(terms)
        return self._mentions[function, definer]

    def _is_filtered(self, table: Table, definer: bool) -> bool:
        if not table.is_view:
            return not definer and self._filters(table)
        called = (each for name in table.calls for each in self._schema.overloads(name).values())
        return (
            any(map(self.names_caller, table.calls))
            or any(CALLER in self.mentioned_by(each) for each in called)
            or (table.invoker and any(self._is_filtered(each, definer) for each in table.reads))
        )

    def _all(self, parts: Iterable[Ways]) -> Ways:
        ways = {_ALWAYS}
        for part in parts:
            if part != {_ALWAYS}:
                self._spend(len(ways) * len(part))
                ways = {Way(a.terms | b.terms, a.ties | b.ties) for a in ways for b in part}
        return ways

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise TooComplex

    def _test(self, test: Node, scope: _Scope) -> Ways:
        self._spend(1)
        kind, node = opened(test := uncast(test))
        match kind:
            case "A_Const":
                return set() if "isnull" in node or node.get("boolval") == {} else {_ALWAYS}
            case "BoolExpr" if node["boolop"] == "AND_EXPR":
                return self._all(self._test(each, scope) for each in node["args"])
            case "BoolExpr" if node["boolop"] == "NOT_EXPR":
                return {_ALWAYS}
            case "BoolExpr" | "CoalesceExpr":
                return {way for each in node["args"] for way in self._test(each, scope)}
            case "CaseExpr":
                return self._case(node, scope, self._test)
            case "BooleanTest":
                return self._test(node["arg"], scope) if node["booltesttype"] == "IS_TRUE" else {_ALWAYS}
            case "NullTest" if node["nulltesttype"] == "IS_NULL":
                return {_ALWAYS}
            case "NullTest":
                return set(map(_by_itself, self._value(node["arg"], scope)))
            case "A_Expr":
                return self._comparison(node, scope)
            case "SubLink" if node["subLinkType"] == "EXISTS_SUBLINK":
                return self._query(node["subselect"]["SelectStmt"], scope, lambda *_: {_ALWAYS})
            case "SubLink" if node["subLinkType"] == "EXPR_SUBLINK":
                return self._query(node["subselect"]["SelectStmt"], scope, self._test)
            case "SubLink" if node["subLinkType"] == "ALL_SUBLINK" or words(node.get("operName")) == ("<>",):
                return {_ALWAYS}
            case "FuncCall":
                return {way.tied() for way in self._call(node, scope, self._test)}
        return {way.tied() for way in self._value(test, scope)}

    def _case(self, node: Node, scope: _Scope, read: Callable[[Node, _Scope], Ways]) -> Ways:
        ways = read(node["defresult"], scope) if "defresult" in node else set()
        for branch in (each["CaseWhen"] for each in node["args"]):
            when = {_ALWAYS} if "arg" in node else self._test(branch["expr"], scope)
            ways = ways | self._all([when, read(branch["result"], scope)])
        return ways

    def _comparison(self, node: Node, scope: _Scope) -> Ways:
        operator, sides = words(node["name"])[-1], [uncast(node.get(side, {})) for side in ("lexpr", "rexpr")]
        for one, other in (sides, sides[::-1]):
            if "boolval" in other.get("A_Const", {}):
                holds = (operator == "=" and node["kind"] != "AEXPR_DISTINCT") == bool(
                    other["A_Const"]["boolval"]
                )
                return self._test(one, scope) if holds else {_ALWAYS}
        if node["kind"] == "AEXPR_DISTINCT":
            return {_ALWAYS}
        operator = "<=" if "BETWEEN" in node["kind"] else operator
        left, right = (self._value(side, scope) for side in sides)
        if (
            all("ColumnRef" in side for side in sides)
            and left == right
            and len({words(s)[-1:] for s in sides}) == 1
        ):
            return {_ALWAYS.tied(ITSELF)}
        said = {
            text for side in sides if side.keys() & {"A_Const", "List", "A_ArrayExpr"} for text in texts(side)
        }
        self._spend(len(left) * len(right))
        ways = set()
        for a, b in ((a, b) for a in left for b in right):
            terms = a.terms | b.terms
            if terms == {CALLER}:
                is_tie = not (operator == "<>" or operator[0] == "!" or said & _TRUE_OF_ANYONE)
            else:
                # The second is as in user_id = GREATEST(setting, user_id).
                is_tie = operator not in ("<>", "<", ">", "<=", ">=") and operator[0] != "!"
                is_tie = is_tie and not any(term.kind == "row" for term in a.terms & b.terms)
            ways.add(
                Way(terms, a.ties | b.ties).tied()
                if is_tie
                else Way(ties=_by_itself(a).ties | _by_itself(b).ties)
            )
        return ways

    def _value(self, value: Node, scope: _Scope) -> Ways:
        kind, node = opened(uncast(value))
        match kind:
            case "A_Const":
                return _made_of(SELF_ASSERTED) if _SELF_ASSERTED.search("".join(texts(value))) else {_ALWAYS}
            case "ColumnRef":
                return self._column(words(node), scope)
            case "ParamRef":
                return scope.arguments.get(node.get("number", 0), {_ALWAYS})
            case "SQLValueFunction":
                return _made_of(CALLER) if node["op"].endswith(("USER", "ROLE")) else {_ALWAYS}
            case "FuncCall":
                return self._call(node, scope, self._value)
            case "SelectStmt":
                return self._query(node, scope, self._value)
            case "CaseExpr":
                return self._case(node, scope, self._result) or {_ALWAYS}
            case "CoalesceExpr":
                # A constant stands for "nobody".
                return {way for each in node["args"] for way in self._value(each, scope)} - {_ALWAYS} or {
                    _ALWAYS
                }
        return self._all(self._value(each, scope) for each in _children(node))

    def _result(self, value: Node, scope: _Scope) -> Ways:
        return set() if "isnull" in uncast(value).get("A_Const", {}) else self._value(value, scope)

    def _column(self, name: Name, scope: _Scope) -> Ways:
        """Binds a name as Postgres does: to the innermost query that has it."""
        if not name:
            return _made_of(*(each.term for level in scope.levels[-1:] for each in level))
        if _SELF_ASSERTED.fullmatch(name[-1]):
            return _made_of(SELF_ASSERTED)
        column, qualifier = name[-1], name[-2:-1]
        for level in reversed(scope.levels):
            found = [each for each in level if (each.alias,) == qualifier]
            if not qualifier:
                found = [each for each in level if column in (each.columns or ()) or column == each.alias]
                if not found and column not in scope.arguments:
                    found = [each for each in level if each.columns is None]
            if found:
                return _made_of(found[0].term)
        if isinstance(scope.owner, Function):
            return scope.arguments.get(column) or scope.arguments.get(name[0], {_ALWAYS})
        return _made_of(Term("row", scope.owner.columns.get(column, column)))

    def _call(self, call: Node, scope: _Scope, read: Callable[[Node, _Scope], Ways]) -> Ways:
        self._spend(1)
        name, given = words(call["funcname"]), call.get("args", [])
        values = [self._value(each, scope) for each in given]
        if name[-1] == "current_setting" and _is_server_setting(texts(given)):
            return {_ALWAYS}
        if self.names_caller(name):
            return self._all([_made_of(CALLER), *values])
        if isinstance(scope.owner, Expression):
            overloads = scope.owner.functions.get(name, [])
        else:
            overloads = list(self._schema.overloads(name, scope.owner.search_path).values())
        fitting = [each for each in overloads if len(each.parameters) >= len(given)]
        if not fitting:
            return self._all(values)
        function = min(fitting, key=lambda each: len(each.parameters))
        arguments: dict[str | int, Ways] = {}
        for number, (node, value) in enumerate(zip(given, values, strict=True), 1):
            parameter = node.get("NamedArgExpr", {}).get("name", function.parameters[number - 1])
            arguments[number] = arguments[parameter] = value
        if function.query and function not in scope.within:
            inner = _Scope(function, arguments=arguments, within=(*scope.within, function))
            return self._query(unpacked(function.query), inner, read)
        # PL/pgSQL is not followed branch by branch. It ties the arguments that it uses to what it mentions.
        used = set(re.findall(r"\$?\w+", function.source.lower()))
        values = [
            v for key, v in arguments.items() if (f"${key}" if isinstance(key, int) else key.lower()) in used
        ]
        return self._all([_made_of(*self.mentioned_by(function, _is_definer(scope))), *values])

    def _query(self, query: Node, scope: _Scope, read: Callable[[Node, _Scope], Ways]) -> Ways:
        named = {
            each["ctename"]: each["ctequery"] for each in find(query.get("withClause"), "CommonTableExpr")
        }
        scope = replace(scope, queries={**scope.queries, **named})
        if "larg" in query:
            left, right = (self._query(query[side], scope, read) for side in ("larg", "rarg"))
            return {"SETOP_UNION": left | right, "SETOP_EXCEPT": left}.get(query["op"]) or self._all(
                [left, right]
            )
        scope = replace(scope, levels=(*scope.levels, []))
        parts = [self._from(each, scope) for each in query.get("fromClause", ())]
        parts += [self._test(query[key], scope) for key in ("whereClause", "havingClause") if key in query]
        targets = [each["ResTarget"]["val"] for each in query.get("targetList", ())] or query.get(
            "valuesLists", ()
        )
        return self._all([*parts, *(read(each, scope) for each in targets)])

    def _from(self, item: Node, scope: _Scope) -> Ways:
        """Adds an item of a FROM clause to the scope, and returns what it ties."""
        kind, node = opened(item)
        level = scope.levels[-1]
        if kind == "JoinExpr":
            parts = [self._from(node[side], scope) for side in ("larg", "rarg")]
            if "quals" in node:
                return self._all([*parts, self._test(node["quals"], scope)])
            joined = "usingClause" in node or "isNatural" in node
            return self._all([*parts, {_ALWAYS.tied(*(each.term for each in level if joined))}])
        term, alias = Term("source", str(next(self._numbers))), node.get("alias", {})
        columns: Iterable[str] | None = words(alias.get("colnames")) or None
        name = name_of(node) or next((words(call["funcname"]) for call in find(node, "FuncCall")), ("",))
        if kind != "RangeVar":
            made_of = self._value(item, replace(scope, levels=(*scope.levels[:-1], list(level))))
            if kind == "RangeFunction" and _ONE_COLUMN.fullmatch(name[-1]):
                columns = columns or ("value", name[-1])
        elif len(name) == 1 and name[0] in scope.queries:
            others = {key: query for key, query in scope.queries.items() if key != name[0]}
            made_of = self._value(
                scope.queries[name[0]], replace(scope, levels=scope.levels[:-1], queries=others)
            )
        else:
            owner = scope.owner
            table = (
                owner.relations.get(name)
                if isinstance(owner, Expression)
                else self._schema.get(name, owner.search_path)
            )
            columns = columns or (table.columns if table and table.kind != "outside" else None)
            made_of = (
                _made_of(CALLER) if table and self._is_filtered(table, _is_definer(scope)) else {_ALWAYS}
            )
        level.append(_Source(alias.get("aliasname", name[-1]), term, columns))
        return {way.tied(term) for way in made_of}


def _by_itself(value: Way) -> Way:
    """What a value ties with nothing to compare it to, as `role_in(org_id)` does."""
    return value.tied() if value.terms - {CALLER} else Way(ties=value.ties)


def _is_definer(scope: _Scope) -> bool:
    return any(each.definer for each in scope.within)


def _is_server_setting(given: list[str]) -> bool:
    return len(given) == 1 and "." not in given[0] and given[0] not in ("role", "session_authorization")


def _children(node: Node) -> Iterable[Node]:
    for value in node.values():
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, dict) and opened(each)[0][:1].isupper():
                yield each
