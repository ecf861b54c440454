"""Follows a migration's DO blocks, and the PL/pgSQL functions that it calls to change tables."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from pglast import parser

from identity.lint.constants import Values, merged, values_of
from identity.lint.findings import Finding, Place
from identity.lint.functions import changes_schema, is_harmless
from identity.lint.schema import Function, Schema
from identity.lint.syntax import Node, find, opened, parse, quoted, texts, unpacked, words

MAX_STEPS = 100_000
MAX_NESTING = 8

_DECLARATIONS = re.compile(r"\bdeclare\b.*?(?:\bbegin\b|\Z)", re.I | re.S)
_DECLARED_TYPE = re.compile(
    r'\b(\w++)(\s+(?:constant\s+)?)"?\w++"?\."?\w++"?(?=\s*(?:[;\[=]|:=|default\b|not\b))', re.I
)
# The block in which a table template closes the table's partitions.
_CLOSES_PARTITIONS = re.compile(
    r"DO \$partitions\$.*?inhparent = '([^']*)'::regclass.* FORCE ROW LEVEL", re.S
)


@dataclass(frozen=True)
class Block:
    """A DO block or a function's body, as it runs. An unknown test takes every branch. No handler runs."""

    schema: Schema
    findings: list[Finding]
    run_sql: Callable[[str, Place, int], None]
    place: Place
    depth: int
    # In a function, findings are reported where the migration calls it.
    function: Function | None = None
    variables: dict[str, Values] = field(default_factory=dict)
    datums: list[Node] = field(default_factory=list)

    def do(self, sql: str) -> None:
        if closing := _CLOSES_PARTITIONS.match(sql):
            name = words(next(find(parse(f"DROP TABLE {closing[1]}"), "objects")))
            table = self.schema.get(name)
            for child in table.family()[1:] if table else ():
                secure = f"ALTER TABLE {quoted(child.schema, child.name)} ENABLE ROW LEVEL SECURITY"
                self.run_sql(f"{secure}, FORCE ROW LEVEL SECURITY", self.place, self.depth + 1)
                child.grants.clear()
        else:
            self._run(sql)

    def calls(self, tree: Node) -> None:
        """Follows each call in a statement to a function that changes tables, policies or grants."""
        for call in (*find(tree, "FuncCall"), *find(tree, "funccall")):
            given = call.get("args", [])
            values = [values_of(each, self.variables) for each in given]
            overloads = self.schema.overloads(words(call["funcname"]))
            fitting = [
                each
                for types, each in overloads.items()
                if len(types) - len(each.defaults) <= len(given) <= len(types)
                if len(overloads) == 1 or all(_fits(*pair) for pair in zip(values, types, strict=False))
            ]
            for function in (
                each for each in fitting[:1] or overloads.values() if changes_schema(each, self.schema)
            ):
                defaults = [values_of(unpacked(each), {}) for each in function.defaults]
                variables = dict(zip(reversed(function.parameters), reversed(defaults), strict=False))
                for number, (node, value, name) in enumerate(
                    zip(given, values, function.parameters, strict=False), 1
                ):
                    variables[f"${number}"] = variables[node.get("NamedArgExpr", {}).get("name", name)] = (
                        value
                    )
                replace(self, depth=self.depth + 1, function=function, variables=variables)._run(
                    function.definition
                )

    def _run(self, sql: str) -> None:
        try:
            tree = json.loads(parser.parse_plpgsql_json(_with_plain_types(sql)))[0]["PLpgSQL_function"]
            action = tree["action"]
        except (parser.ParseError, ValueError, LookupError):
            return self._not_followed("cannot be read as PL/pgSQL")
        if self.depth > MAX_NESTING:
            return self._not_followed(f"nests over {MAX_NESTING} deep")
        for datum in find(tree, "PLpgSQL_var"):
            if "default_val" in datum:
                self.variables[datum["refname"]] = self._values(datum["default_val"])
        return replace(self, datums=tree.get("datums", []))._steps([action])

    def _not_followed(self, why: str, place: Place | None = None) -> None:
        subject = self.function or ("steps" if self.schema.steps > MAX_STEPS else place or self.place)
        if subject not in self.schema.reported:
            self.schema.reported.add(subject)
            message = f"{self.function or 'this DO block'} {why}"
            self.findings.append(Finding(place or self.place, "not-followed", message))

    def _values(self, expression: Node) -> Values:
        return values_of(_target(expression), self.variables)

    def _name(self, number: int) -> str:
        return str(opened(self.datums[number])[1].get("refname", ""))

    def _steps(self, steps: list[Node]) -> None:
        for kind, step in map(opened, steps):
            self.schema.steps += 1
            if self.schema.steps > MAX_STEPS:
                return self._not_followed(f"takes the migrations over {MAX_STEPS:,} steps")
            line = self.place.line + (0 if self.function else step.get("lineno", 1) - 1)
            self._step(kind.removeprefix("PLpgSQL_stmt_"), step, replace(self.place, line=line))
            if kind == "PLpgSQL_stmt_return":
                break
        return None

    def _step(self, kind: str, step: Node, here: Place) -> None:
        match kind:
            case "execsql":
                self.run_sql(_query(step["sqlstmt"]), here, self.depth + 1)
            case "perform" | "call":
                replace(self, place=here).calls(parse(_query(step["expr"]))[0])
            case "dynexecute":
                self._execute(step["query"], here)
            case "assign":
                self.variables[self._name(step.get("varno", 0))] = self._values(step["expr"])
            case "if":
                others = [(each["cond"], each.get("stmts", [])) for each in _parts(step, "elsif_list")]
                self._branch([(step["cond"], step.get("then_body", [])), *others], step.get("else_body", []))
            case "case":
                whens = [(each["expr"], each.get("stmts", [])) for each in _parts(step, "case_when_list")]
                self._branch(whens, step.get("else_stmts", []))
            case "foreach_a":
                self._loop(self._name(step.get("varno", 0)), self._values(step["expr"]), step)
            case "fors":
                query = parse(_query(step["query"]))[0]["stmt"].get("SelectStmt", {})
                call = next(find(query, "FuncCall"), {})
                is_listed = words(call.get("funcname")) == ("unnest",) and "whereClause" not in query
                arrays = values_of(call["args"][0], self.variables) if is_listed else []
                self._loop(str(next(find(step["var"], "name"), "")), arrays, step)
            case _:
                self._steps(step.get("body", []))
        for name in find(step.get("target"), "name"):
            self.variables.pop(str(name), None)

    def _execute(self, expression: Node, here: Place) -> None:
        statements = [each for each in self._values(expression) if isinstance(each, str)]
        for sql in statements:
            self.schema.steps += len(sql) // 100
            self.run_sql(sql, here, self.depth + 1)
        if not statements and not is_harmless(" ".join(texts(_target(expression))), self.schema):
            self._not_followed("runs SQL that is known only when it runs", here)

    def _branch(self, branches: list[tuple[Node, list[Node]]], otherwise: list[Node]) -> None:
        taken = []
        for test, steps in branches:
            outcomes = self._values(test) or [True, False]
            taken += [steps] if any(outcomes) else []
            if all(outcomes):
                break
        else:
            taken.append(otherwise)
        blocks = [replace(self, variables=dict(self.variables)) for _ in taken]
        for block, steps in zip(blocks, taken, strict=True):
            block._steps(steps)
        for name in {name for block in blocks for name in block.variables} | set(self.variables):
            self.variables[name] = merged([block.variables.get(name, []) for block in blocks])

    def _loop(self, name: str, arrays: Values, step: Node) -> None:
        is_known = len(arrays) == 1 and isinstance(arrays[0], list)
        for values in [[each] for each in arrays[0]] if is_known else [[]]:
            self.variables[name] = values
            self._steps(step.get("body", []))


def _fits(values: Values, type_: str) -> bool:
    return all(isinstance(each, list) == type_.endswith("[]") for each in values)


def _parts(step: Node, key: str) -> list[Node]:
    return [opened(each)[1] for each in step.get(key, ())]


def _query(expression: Node) -> str:
    return str(expression["PLpgSQL_expr"]["query"])


def _target(expression: Node) -> Node:
    """The syntax of an expression, or of the right side of an assignment."""
    sql = _query(expression)
    if expression["PLpgSQL_expr"].get("parseMode", 0) > 2:
        sql = sql.partition("=")[2]
    target: Node = next(find(parse(f"SELECT {sql}"), "ResTarget"))["val"]
    return target


def _with_plain_types(sql: str) -> str:
    """Replaces the variables' types that name a schema, which the PL/pgSQL parser cannot look up."""
    records = set(re.findall(r"\b(\w++)\.", sql))

    def plain(match: re.Match[str]) -> str:
        return match[1] + match[2] + ("record" if match[1] in records else "text")

    return _DECLARATIONS.sub(lambda section: _DECLARED_TYPE.sub(plain, section[0]), sql)
