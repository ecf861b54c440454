"""Follows an Alembic project's revisions by reading them. None of their code is run."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from identity.lint.findings import Finding, Place
from identity.lint.functions import is_harmless
from identity.lint.operations import TEMPLATES, in_batch, operation_sql, template_sql
from identity.lint.python import (
    HOLE,
    OPEN,
    Module,
    argument,
    bound,
    constant,
    items,
    last_name,
    resolved,
    text_of,
)
from identity.lint.script import Replay

MAX_STEPS = 20_000
_MAX_CALL_DEPTH = 10
_EXECUTES = ("execute", "exec_driver_sql")
_LIBRARIES = re.compile(r"(sqlalchemy|logging|time|warnings|os|sys|json)\b")

Scope = dict[str, ast.expr]


def is_revision(module: Module) -> bool:
    return "revision" in module.names and "down_revision" in module.names


def project_of(module: Module) -> Path:
    path = module.path.absolute()
    return next((folder for folder in path.parents[:3] if (folder / "env.py").exists()), path.parent)


def replay_project(modules: Sequence[Module], sql_files: Mapping[str, list[Path]], replay: Replay) -> None:
    """Replays the revisions, given in the order of their names. `sql_files` is by name, in lower case."""
    for module in _in_upgrade_order(modules, replay.findings):
        _Upgrade(module, sql_files, replay).run()
        replay.end_session()


def _in_upgrade_order(modules: Sequence[Module], findings: list[Finding]) -> list[Module]:
    ids = [text_of(module.names["revision"], module.names) for module in modules]
    numbers = {name: number for number, name in reversed(list(enumerate(ids)))}
    graph: TopologicalSorter[int] = TopologicalSorter()
    for number, module in enumerate(modules):
        graph.add(number)
        for link in ("down_revision", "depends_on"):
            try:
                parents = constant(module.names.get(link), module.names) or []
            except ValueError:
                parents = ids[number - 1 : number]
            for parent in parents if isinstance(parents, list) else [parents]:
                if str(parent) in numbers:
                    graph.add(number, numbers[str(parent)])
                elif link == "down_revision":
                    message = f"it follows the revision {parent}, which was not among the files"
                    findings.append(Finding(module.place(module.names[link]), "not-followed", message))
    try:
        return [modules[number] for number in graph.static_order()]
    except CycleError as error:
        place = Place(str(modules[error.args[1][0]].path), 1)
        findings.append(Finding(place, "unreadable", "the revisions follow each other in a circle"))
        return list(modules)


class _Upgrade:
    def __init__(self, module: Module, sql_files: Mapping[str, list[Path]], replay: Replay) -> None:
        self._module, self._sql_files, self._replay = module, sql_files, replay
        self._functions = {each.name: each for each in module.tree.body if isinstance(each, ast.FunctionDef)}
        self._op = {"op"}
        self._imported = set()
        for node in ast.walk(module.tree):
            if isinstance(node, ast.ImportFrom | ast.Import):
                for alias in node.names:
                    if alias.name in ("op", "alembic.op"):
                        self._op.add(alias.asname or alias.name)
                    elif not _LIBRARIES.match(getattr(node, "module", None) or alias.name):
                        self._imported.add(alias.asname or alias.name.partition(".")[0])
        self._steps = 0

    def run(self) -> None:
        start = Place(str(self._module.path), 1)
        if upgrade := self._functions.get("upgrade"):
            self._block(upgrade.body, dict(self._module.names), ())
        else:
            self._replay.findings.append(Finding(start, "not-followed", "it defines no upgrade()"))
        if self._steps > MAX_STEPS:
            self._replay.findings.append(Finding(start, "unreadable", f"it takes over {MAX_STEPS:,} steps"))

    def _block(self, body: Sequence[ast.stmt], scope: Scope, callers: tuple[Place, ...]) -> None:
        for node in body:
            self._steps += 1
            if self._steps > MAX_STEPS:
                return
            if isinstance(node, ast.For):
                self._loop(node, scope, callers)
            elif isinstance(node, ast.If | ast.While):
                test = resolved(node.test, scope)
                taken = [node.body, node.orelse]
                for branch in [taken[not test.value]] if isinstance(test, ast.Constant) else taken:
                    self._block(branch, scope, callers)
            elif isinstance(node, ast.With):
                scope.update(pair for item in node.items for pair in bound(item))
                self._block(node.body, scope, callers)
            elif isinstance(node, ast.Try):
                self._block([*node.body, *node.orelse], scope, callers)
                self._block(node.finalbody, scope, callers)
            elif isinstance(node, ast.Match):
                for case in node.cases:
                    self._block(case.body, scope, callers)
            elif isinstance(node, ast.FunctionDef):
                self._functions[node.name] = node
            elif isinstance(node, ast.AugAssign):
                before = _evaluated(node.target, scope)
                scope[ast.unparse(node.target)] = _evaluated(ast.BinOp(before, node.op, node.value), scope)
            else:
                for call in _calls(node):
                    self._try_call(call, node, scope, callers)
                scope.update({name: _evaluated(value, scope) for name, value in bound(node)})
                if isinstance(node, ast.Return):
                    return

    def _loop(self, node: ast.For, scope: Scope, callers: tuple[Place, ...]) -> None:
        source = resolved(node.iter, scope)
        if isinstance(source, ast.Call) and last_name(source) in TEMPLATES:
            elements: list[ast.expr] | None = [source]
        else:
            elements = items(source, scope)
        targets = node.target.elts if isinstance(node.target, ast.Tuple) else [node.target]
        for element in [None] if elements is None else elements:
            values = items(element, scope) if isinstance(node.target, ast.Tuple) else [element]
            for target in targets:
                scope.pop(ast.unparse(target), None)
            scope.update({ast.unparse(t): v for t, v in zip(targets, values or (), strict=False) if v})
            self._block(node.body, scope, callers)

    def _try_call(self, call: ast.Call, within: ast.stmt, scope: Scope, callers: tuple[Place, ...]) -> None:
        own = self._module.place(call)
        comments = tuple(comment for each in (*callers, own) for comment in each.comments)
        place = Place(own.file, (callers[0] if callers else own).line, comments)
        try:
            self._call(call, isinstance(within, ast.Expr) and within.value is call, scope, callers, place)
        except (ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
            why = error if isinstance(error, ValueError) else "its arguments are not those that Alembic takes"
            message = f"{last_name(call)}() was not followed: {why}"
            self._replay.findings.append(Finding(place, "not-followed", message))

    def _call(
        self, call: ast.Call, for_effect: bool, scope: Scope, callers: tuple[Place, ...], place: Place
    ) -> None:
        name = last_name(call)
        owner = resolved(call.func.value, scope) if isinstance(call.func, ast.Attribute) else None
        is_batch = isinstance(owner, ast.Call) and last_name(owner) == "batch_alter_table"
        is_op = is_batch or (owner is not None and last_name(owner) in self._op)
        if name in _EXECUTES and (sql := argument(call, 0, "sqltext", "statement")):
            self._execute(resolved(sql, scope), scope, place)
        elif is_op and name in TEMPLATES:
            self._replay.run(template_sql(call, scope), place, pinned=True)
        elif is_op:
            whole = in_batch(call, owner) if isinstance(owner, ast.Call) and is_batch else call
            for statement, source in operation_sql(whole, scope):
                at = place if source is whole else self._module.place(source)
                self._replay.run(statement, at, pinned=True)
        elif owner is None and name in self._functions:
            if len(callers) >= _MAX_CALL_DEPTH:
                raise ValueError(f"calls nest over {_MAX_CALL_DEPTH} deep")
            function = self._functions[name]
            self._block(function.body, _call_scope(function, call, scope), (*callers, place))
        elif for_effect and (
            name == "create_all" or ast.unparse(call).split("(")[0].split(".")[0] in self._imported
        ):
            if not self._run_file(call, scope):
                raise ValueError("its code is in another module")
        elif for_effect and name == "create" and last_name(owner) == "Table":
            raise ValueError("use op.create_table")

    def _execute(self, node: ast.expr, scope: Scope, place: Place) -> None:
        if isinstance(node, ast.Call) and last_name(node) in TEMPLATES:
            self._replay.run(template_sql(node, scope), place, pinned=True)
            return
        sql = text_of(node, scope).replace("\\:", ":")
        harmless = is_harmless(sql, self._replay.schema)
        if OPEN not in sql:
            if not harmless or not re.search(r"(?<!:):\w|%[s(]", sql):
                as_written = isinstance(node, ast.Constant) and sql.count("\n") == (
                    (node.end_lineno or 0) - getattr(node, "lineno", 0)
                )
                as_written = as_written and "\n" in sql
                start = Place(place.file, node.lineno, place.comments) if as_written else place
                self._replay.run(sql, start, pinned=not as_written)
        elif not (harmless or _builds_a_query(sql) or self._run_file(node, scope)):
            raise ValueError(f"{HOLE.findall(sql)[0][:60]} is known only when it runs")

    def _run_file(self, node: ast.expr, scope: Scope) -> bool:
        """Runs the SQL file that the code names or, if it only gives `__file__`, the one beside it."""
        parts = [node]
        for part in parts:
            if len(parts) < 500:
                parts += [scope[n.id] for n in ast.walk(part) if isinstance(n, ast.Name) and n.id in scope]
        leaves = [leaf for part in parts for leaf in ast.walk(part)]
        named = [str(leaf.value) for leaf in leaves if isinstance(leaf, ast.Constant)]
        named = [Path(name).name for name in named if Path(name).suffix.lower() == ".sql"]
        here = self._module.path
        if not named and not any(last_name(leaf) == "__file__" for leaf in leaves):
            return False
        wanted = named[0] if named else f"{here.stem}.sql"
        found = self._sql_files.get(wanted.lower(), [])
        found = [path for path in found if path.parent == here.parent] or (found if named else [])
        if len(found) > 1:
            raise ValueError(f"several files are named {wanted}")
        path = found[0] if found else here.with_name(wanted)
        self._replay.file(path)
        return True


def _builds_a_query(sql: str) -> bool:
    return bool(re.match(f"{OPEN}(\\w+ = )?[\\w.]*\\b(insert|update|delete|select)\\(", sql))


def _calls(node: ast.AST) -> Iterator[ast.Call]:
    return (each for each in ast.walk(node) if isinstance(each, ast.Call))


def _evaluated(node: ast.expr, scope: Scope) -> ast.expr:
    """Evaluates the node now, since the names in it may be reassigned later."""
    node = resolved(node, scope)
    if isinstance(node, ast.JoinedStr | ast.BinOp) and OPEN not in (text := text_of(node, scope)):
        return ast.Constant(text, lineno=0, end_lineno=0)
    return node


def _call_scope(function: ast.FunctionDef, call: ast.Call, scope: Scope) -> Scope:
    signature = function.args
    parameters = [each.arg for each in (*signature.posonlyargs, *signature.args)]
    given = dict(zip(reversed(parameters), reversed(signature.defaults), strict=False))
    given |= {k.arg: v for k, v in zip(signature.kwonlyargs, signature.kw_defaults, strict=True) if v}
    given |= dict(zip(parameters, call.args, strict=False))
    given |= {each.arg: each.value for each in call.keywords if each.arg}
    if signature.vararg:
        given[signature.vararg.arg] = ast.List(call.args[len(parameters) :])
    return scope | {name: _evaluated(value, scope) for name, value in given.items()}
