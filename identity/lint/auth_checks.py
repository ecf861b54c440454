"""Whether a handler, a dependency or a decorator authenticates the caller."""

import ast
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from identity.lint.python import Function, argument, last_name, words_of
from identity.lint.symbols import MAX_DEPTH, Code, Outside, Symbol, Symbols, class_around, parameters

VERBS = ("get", "post", "put", "patch", "delete", "head", "options")
ROUTE_DECORATORS = (*VERBS, "websocket", "route", "api_route", "websocket_route")

_CHECK = (
    r"(login|auth|jwt|token|key|roles?|permissions?|admin|scopes?) required|current (\w+ )?(super)?user"
    r"|(require|verify|check|validate) (\w+ )?(auth|token|jwt|key|user|login|admin|scopes?|permissions?|role)"
    r"|verify (\w+ )?(signature|webhook)"
)
# For what is declared on a route. A call in a body could be anything, so its whole name must say so.
_DECLARED = re.compile(
    rf"\b(auth[nz]?|authenticat(ed?|or|ion)|authori[sz](ed?|er)|requires"
    rf"|security|bearer|guard|oauth scheme|{_CHECK})\b"
)
_CALLED = re.compile(rf"(get )?(authenticate|authorize|{_CHECK})( (user|request|caller|in request))?")
_LIBRARIES = re.compile(
    r"fastapi\.security\.(.*\.)?(HTTP(Basic|Bearer|Digest)|APIKey\w+|OAuth2(\w*Bearer)?|OpenIdConnect)"
    r"|(flask_(login|jwt_extended|security|httpauth)|starlette\.authentication)\..*(required|requires|verify\w+)"
    r"|(jose\.)?jwt\.decode|identity\.client\..*(check|verify|current_caller)"
)
_REFUSAL = re.compile(
    r"(HTTP_40[13]_\w+|UNAUTHORIZED|FORBIDDEN|UNAUTHENTICATED|PERMISSION_DENIED|Unauthorized|Forbidden)"
)


def suggests_auth(name: str) -> bool:
    return bool(_DECLARED.search(" ".join(words_of(name))))


@dataclass(frozen=True, order=True)
class Evidence:
    """What some code shows of whether it checks the caller."""

    is_auth: bool = False
    # What may authenticate the caller, but cannot be seen into.
    doubt: str = ""

    def __or__(self, other: "Evidence") -> "Evidence":
        return max(self, other)


_AUTH = Evidence(True)


def _strongest(evidence: Iterable[Evidence]) -> Evidence:
    found = Evidence()
    for each in evidence:
        if (found := found | each).is_auth:
            break
    return found


class AuthChecks:
    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._evidence: dict[tuple[str, ast.AST], Evidence] = {}
        self._depth = 0

    def _once(self, use: str, code: Code, evidence: Callable[[Code], Iterable[Evidence]]) -> Evidence:
        if (use, code.node) not in self._evidence:
            if self._depth > MAX_DEPTH:
                return Evidence()
            self._evidence[use, code.node] = Evidence()
            self._depth += 1
            self._evidence[use, code.node] = _strongest(evidence(code))
            self._depth -= 1
        return self._evidence[use, code.node]

    def of_handler(self, handler: Code) -> Evidence:
        found = self._symbols.resolve(handler)
        if isinstance(found, Code) and isinstance(found.node, ast.Starred | ast.arg):
            return Evidence(doubt="a handler that is chosen when the code runs")
        if not isinstance(found, Code) or not isinstance(found.node, Function | ast.ClassDef):
            return self.of_wrapper(handler) if isinstance(handler.node, ast.Call) else _doubt(found)
        classes = self._symbols.lineage(class_around(found.scope) or found)
        fields = (
            each.at(node)
            for owner in classes
            for each in [Code(owner.node, owner.inside)]
            for node in _fields(owner)
        )
        return _strongest(map(self._declared, fields)) | self._of_definition(found)

    def of_decorators(self, code: Code) -> Evidence:
        # The `auth` of @auth.route(...) is a blueprint.
        wrappers = [
            each
            for each in getattr(code.node, "decorator_list", ())
            if last_name(each) not in ROUTE_DECORATORS
        ]
        return _strongest(self.of_wrapper(code.at(each)) for each in wrappers)

    def of_dependencies(self, call: Code) -> Evidence:
        """For the `dependencies` argument of a route, a router or an app."""
        given = argument(call.node, None, "dependencies") if isinstance(call.node, ast.Call) else None
        return self._declared(call.at(given)) if given else Evidence()

    def _declared(self, code: Code) -> Evidence:
        """For an annotation, a default or a list, which may hold Depends(...) or a name for one."""
        return self._once("declared", code, self._declarations)

    def _declarations(self, code: Code) -> Iterator[Evidence]:
        node = code.node
        if isinstance(node, ast.Name | ast.Attribute):
            found = self._symbols.resolve(code)
            if isinstance(found, Outside):
                yield _AUTH if _is_kit(found) else _doubt(found)
            elif isinstance(found, Code) and not isinstance(found.node, ast.ClassDef | ast.arg):
                yield self._declared(found)
        elif isinstance(node, Function):
            yield from (self._declared(Code(each, code.inside)) for each in code.inside.returns)
        elif isinstance(node, ast.Call) and (kind := self._name(code.at(node.func))) in (
            "Depends",
            "Security",
        ):
            given = argument(node, 0, "dependency")
            yield _AUTH if kind == "Security" else self.of_wrapper(code.at(given)) if given else Evidence()
        else:
            if isinstance(node, ast.AnnAssign) and _is_bare_depends(node.value):
                yield self.of_wrapper(code.at(node.annotation))
            if isinstance(node, ast.Tuple) and any(map(_is_bare_depends, node.elts)):
                yield self.of_wrapper(code.at(node.elts[0]))
            children = [node.value] if isinstance(node, ast.keyword) else ast.iter_child_nodes(node)
            yield from (
                self._declared(code.at(each))
                for each in children
                if each is not getattr(node, "target", None)
            )

    def _name(self, code: Code) -> str:
        found = self._symbols.resolve(code)
        return found.parts[-1] if isinstance(found, Outside) else last_name(code.node)

    def of_wrapper(self, code: Code) -> Evidence:
        """For a dependency, a decorator, a middleware or an interceptor."""
        return self._once("wrapper", code, self._wrapper_evidence)

    def _wrapper_evidence(self, code: Code) -> Iterator[Evidence]:
        node, found = code.node, self._symbols.resolve(code)
        if isinstance(node, ast.Call):
            yield self.of_wrapper(code.at(node.func))
            if last_name(node) == "partial":
                yield from (self.of_wrapper(code.at(each)) for each in node.args[:1])
        elif isinstance(found, Outside):
            names = (found.parts[-1], last_name(node))
            is_auth = (
                _is_kit(found)
                or _LIBRARIES.fullmatch(".".join(found.parts))
                or any(map(suggests_auth, names))
            )
            yield _AUTH if is_auth else _doubt(found)
        elif isinstance(found, Code) and isinstance(found.node, Function | ast.ClassDef):
            yield self._of_definition(found)
            # Code that refuses in a way of its own is known by its name.
            if suggests_auth(found.node.name) and _can_refuse(found.node):
                yield _AUTH
        elif isinstance(found, Code) and isinstance(found.node, ast.arg):
            yield Evidence(suggests_auth(found.node.arg))
        elif isinstance(found, Code) and found.node is not node:
            yield self.of_wrapper(found)

    def _of_definition(self, code: Code) -> Evidence:
        return self._once("definition", code, self._definition_evidence)

    def _definition_evidence(self, code: Code) -> Iterator[Evidence]:
        node = code.node
        yield self.of_decorators(code)
        if isinstance(node, ast.ClassDef):
            yield from (self.of_wrapper(code.at(base)) for base in node.bases)
            yield from (self._declared(Code(each, code.inside)) for each in _fields(code))
            entries = ("__init__", "__call__", "dispatch", "dispatch_request", "intercept_service", *VERBS)
            methods = [each for each in node.body if isinstance(each, Function) and each.name in entries]
            yield from (self._of_definition(Code(each, code.inside)) for each in methods)
        elif isinstance(node, Function):
            defaults = [each for each in (*node.args.defaults, *node.args.kw_defaults) if each]
            annotations = [each.annotation for each in parameters(node) if each.annotation]
            yield from (self._declared(code.at(each)) for each in (*annotations, *defaults))
            yield from (self.of_wrapper(code.at(each)) for each in _implied_dependencies(node))
            yield from (self._of_definition(Code(each, code.inside)) for each in code.inside.inner)
            yield from (
                self.of_wrapper(Code(each, code.inside))
                for each in code.inside.returns
                if self._is_made(each, code)
            )
            yield self._of_body(code)

    def _is_made(self, returned: ast.expr, function: Code) -> bool:
        """Whether a function returns a checker that it makes, as a factory of dependencies does."""
        found = isinstance(returned, ast.Call) and self._symbols.resolve(Code(returned.func, function.inside))
        return isinstance(found, Code) and any(
            "__call__" in each.inside.names for each in self._symbols.lineage(found)
        )

    def _of_body(self, function: Code) -> Evidence:
        return self._once("body", function, self._body_evidence)

    def _body_evidence(self, function: Code) -> Iterator[Evidence]:
        for statement in getattr(function.node, "body", ()):
            for node in ast.walk(statement):
                code = Code(node, function.inside)
                if isinstance(node, ast.Raise) and node.exc:
                    yield Evidence(self._raises_refusal(code.at(node.exc)))
                elif isinstance(node, ast.Return):
                    yield Evidence(_has_refusing_status(node.value))
                elif isinstance(node, ast.Call):
                    yield self._of_call(code, node)

    def _of_call(self, code: Code, call: ast.Call) -> Evidence:
        if last_name(call) in ("abort", "abort_with_status"):
            return Evidence(_has_refusing_status(call))
        found = self._symbols.resolve(code.at(call.func))
        is_named = bool(_CALLED.fullmatch(" ".join(words_of(last_name(call)))))
        if isinstance(found, Outside):
            return Evidence(
                bool(_LIBRARIES.fullmatch(".".join(found.parts))) or (is_named and found.origin != "library")
            )
        if isinstance(found, Code) and isinstance(found.node, Function):
            return Evidence(is_named and _can_refuse(found.node)) | self._of_body(found)
        return Evidence()

    def _raises_refusal(self, raised: Code) -> bool:
        """For an exception, its class, or a name for either."""
        found = self._symbols.resolve(raised)
        code = found if isinstance(found, Code) else raised
        made = code.at(code.node.func) if isinstance(code.node, ast.Call) else code
        classes = self._symbols.lineage(self._symbols.resolve(made))
        is_refusal = _is_refusing_status(made.node) or _has_refusing_status(code.node)
        return is_refusal or any(self._once("error", each, _status_evidence).is_auth for each in classes)


def _has_refusing_status(node: ast.AST | None) -> bool:
    """Whether a call, or Flask's (body, status), has a 401 or a 403, or their gRPC equals."""
    if isinstance(node, ast.Call):
        return any(map(_is_refusing_status, (*node.args, *(each.value for each in node.keywords))))
    return isinstance(node, ast.Tuple) and any(map(_is_refusing_status, node.elts[1:]))


def _status_evidence(error: Code) -> Iterator[Evidence]:
    return (Evidence(_is_refusing_status(each)) for each in ast.walk(error.node))


def _is_refusing_status(node: ast.AST) -> bool:
    return (
        node.value in (401, 403)
        if isinstance(node, ast.Constant)
        else bool(_REFUSAL.fullmatch(last_name(node)))
    )


def _can_refuse(definition: Function | ast.ClassDef) -> bool:
    """Whether it raises, asserts or redirects, or is a stub whose real body is elsewhere."""
    is_stub = all(
        isinstance(each, ast.Pass) or isinstance(getattr(each, "value", None), ast.Constant)
        for each in definition.body
    )
    return is_stub or any(
        isinstance(each, ast.Raise | ast.Assert)
        or last_name(each) in ("abort", "redirect", "RedirectResponse")
        for each in ast.walk(definition)
    )


def _fields(owner: Code) -> list[ast.AST]:
    return [each for each in getattr(owner.node, "body", ()) if isinstance(each, ast.AnnAssign)]


def _is_bare_depends(node: ast.expr | None) -> bool:
    return isinstance(node, ast.Call) and last_name(node) == "Depends" and not node.args and not node.keywords


def _implied_dependencies(function: Function) -> Iterator[ast.expr]:
    """The annotations of the parameters whose default is Depends()."""
    given = function.args
    pairs = [*zip(reversed([*given.posonlyargs, *given.args]), reversed(given.defaults), strict=False)]
    for parameter, default in (*pairs, *zip(given.kwonlyargs, given.kw_defaults, strict=True)):
        if parameter.annotation and _is_bare_depends(default):
            yield parameter.annotation


def _is_kit(found: Outside) -> bool:
    return found.parts[:2] == ("identity", "client") and bool(
        {"fastapi", "Needs", "PUBLIC"} & set(found.parts)
    )


def _doubt(found: Symbol) -> Evidence:
    if isinstance(found, Outside) and found.origin == "project":
        return Evidence(
            doubt=f"the module {'.'.join(found.parts[:-1]) or found.parts[0]}, which was not read"
        )
    return Evidence()
