"""Finds gRPC methods and HTTP routes that show no evidence of authenticating the caller."""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from identity.lint.auth_checks import ROUTE_DECORATORS, VERBS, AuthChecks, Evidence, suggests_auth
from identity.lint.findings import Finding, Place
from identity.lint.python import HOLE, Function, Module, argument, items, last_name, text_of, words_of
from identity.lint.routers import Routers
from identity.lint.symbols import Code, Symbols

_ADDED_ROUTES = ("Route", "WebSocketRoute", "add_route", "add_api_route", "add_url_rule")
_PROTO_NOISE = re.compile(r'"(?:[^"\\\n]|\\.)*"|//[^\n]*|/\*.*?\*/', re.S)
_PROTO_PART = re.compile(r"\b(service|rpc)\s+(\w+)|\boption\s*\(([\w.]+)\)|([{}])")


def declared_in_proto(text: str) -> set[tuple[str, str]]:
    """Each service and method with an auth option. The method is '' for a whole service."""
    found, service, method, depth = set(), "", "", 0
    for kind, name, option, brace in _PROTO_PART.findall(_PROTO_NOISE.sub(" ", text)):
        depth += {"{": 1, "}": -1}.get(brace, 0)
        if kind == "service" or (brace and depth == 0):
            service = name
        elif kind == "rpc":
            method = name
        elif service and suggests_auth(option):
            found.add((service, method if depth > 1 else ""))
    return found


@dataclass
class _Guards:
    """The whole project's guards and rules, since a handler and its guard are seldom in one file."""

    kinds: set[str] = field(default_factory=set)
    exact: set[str] = field(default_factory=set)
    # Rules with a part that is known only when it runs.
    patterns: list[re.Pattern[str]] = field(default_factory=list)
    # The paths that `protect` leaves open.
    public: set[str] = field(default_factory=set)
    own_interceptor: bool = False

    def collect(self, code: Code, checks: AuthChecks) -> None:
        node, names = code.node, code.scope.module.names
        if isinstance(node, ast.Dict):
            for key, value in zip(node.keys, node.values, strict=True):
                if key and {last_name(value), last_name(names.get(last_name(value)))} & {"Needs", "PUBLIC"}:
                    parts = HOLE.split(_shape(text_of(key, names)))[::2]
                    if len(parts) == 1:
                        self.exact |= {parts[0], parts[0].lstrip("/").rpartition(".")[2]}
                    elif any(parts):
                        self.patterns.append(re.compile(".*".join(map(re.escape, parts))))
        elif isinstance(node, ast.Call):
            name = last_name(node)
            used = last_name(argument(node, 0)) if name in ("add_middleware", "Middleware") else name
            if name == "protect" and (public := items(argument(node, None, "public"), names)):
                self.public |= {_shape(text_of(each, names)) for each in public}
            self.kinds |= {used} & {"Guard", "AioGuard", "GuardMiddleware"}
            for each in (name == "server" and items(argument(node, None, "interceptors"), names)) or ():
                if "guard" not in words_of(ast.unparse(each)) and checks.of_wrapper(code.at(each)).is_auth:
                    self.own_interceptor = True

    def covers_route(self, endpoint: str) -> bool:
        shape = _shape(endpoint)
        if shape.partition(" ")[2] in self.public:
            return True
        return "GuardMiddleware" in self.kinds and (
            shape in self.exact or any(r.fullmatch(shape) for r in self.patterns)
        )

    def covers_method(self, service: str, method: str) -> bool:
        name = f"{service}/{method}"
        return bool(self.kinds & {"Guard", "AioGuard"}) and (
            name in self.exact
            or any(
                re.search(rf"(?<!\w){name}$", r.pattern) or r.fullmatch(f"/.{name}") for r in self.patterns
            )
        )


def _shape(endpoint: str) -> str:
    return re.sub(r"\{[^}]*\}|<[^>]*>", "{}", endpoint)


@dataclass(frozen=True)
class _Endpoint:
    place: Place
    name: str
    evidence: Evidence


def _place(module: Module, node: Function | ast.Call) -> Place:
    first = node.decorator_list[0] if isinstance(node, Function) and node.decorator_list else node
    return module.place(first, node.lineno)


def _service_of(node: ast.ClassDef) -> str | None:
    for name in map(last_name, node.bases):
        if name.endswith("Servicer") and name not in ("HealthServicer", "Servicer"):
            return name.removesuffix("Servicer")
    for each in node.body:
        match each:
            case ast.Assign(
                value=ast.Subscript(ast.Attribute(attr="services_by_name"), ast.Constant(str(name)))
            ):
                return name
    return None


def _methods(
    code: Code, guards: _Guards, checks: AuthChecks, in_protos: set[tuple[str, str]]
) -> Iterator[_Endpoint]:
    if (
        not isinstance(code.node, ast.ClassDef)
        or not (service := _service_of(code.node))
        or guards.own_interceptor
    ):
        return
    for method in code.node.body:
        if isinstance(method, Function) and method.name[0].isupper():
            declared = in_protos & {(service, method.name), (service, "")}
            if not declared and not guards.covers_method(service, method.name):
                evidence = checks.of_handler(Code(method, code.inside)) | checks.of_decorators(code)
                yield _Endpoint(_place(code.scope.module, method), f"{service}.{method.name}", evidence)


def _declarations(code: Code, symbols: Symbols) -> Iterator[tuple[ast.Call, Code | None, Place]]:
    """Each call that declares a route, with its handler."""
    node, module = code.node, code.scope.module
    if isinstance(node, Function):
        for call in node.decorator_list:
            if (
                isinstance(call, ast.Call)
                and isinstance(call.func, ast.Attribute)
                and call.func.attr in ROUTE_DECORATORS
            ):
                yield call, code, _place(module, node)
    elif (
        isinstance(node, ast.Call) and last_name(node) in _ADDED_ROUTES and symbols.uses_web_framework(module)
    ):
        given = argument(node, None, "view_func") or argument(node, len(node.args[:3]) - 1 or 1, "endpoint")
        yield node, code.at(given) if given else None, _place(module, node)


def _routes(
    code: Code, symbols: Symbols, routers: Routers, guards: _Guards, checks: AuthChecks
) -> Iterator[_Endpoint]:
    names = code.scope.module.names
    for call, handler, place in _declarations(code, symbols):
        given = argument(call, 0, "path", "rule")
        path = re.sub("^{}", "/{}", HOLE.sub("{}", text_of(given, names))) if given else ""
        if path[:1] not in ("/", ""):
            continue
        own = checks.of_dependencies(code.at(call)) | (checks.of_handler(handler) if handler else Evidence())
        verbs = [
            HOLE.sub("any", text_of(each, names))
            for each in items(argument(call, None, "methods"), names) or ()
        ]
        verbs = verbs or [last_name(call) if last_name(call) in VERBS else "get"]
        is_websocket = last_name(call).lower().startswith("websocket")
        mounts = routers.mounts(code.at(call.func.value if isinstance(call.func, ast.Attribute) else call))
        for verb in map(str.upper, verbs):
            undeclared = (
                _Endpoint(place, f"{verb} {mount.prefix}{path}", own | mount.evidence)
                for mount in mounts
                if not guards.covers_route(f"{verb} {mount.prefix}{path}")
                if not (is_websocket and guards.covers_route(f"WEBSOCKET {mount.prefix}{path}"))
            )
            # One finding is enough, however many paths lead to the handler.
            yield from sorted(undeclared, key=lambda each: each.evidence)[:1]


def open_endpoints(
    modules: Sequence[Module], paths: Sequence[Path], in_protos: set[tuple[str, str]]
) -> Iterator[Finding]:
    """`paths` has every Python file, those that could not be read included."""
    symbols = Symbols(modules, paths)
    checks, guards = AuthChecks(symbols), _Guards()
    routers = Routers(symbols, checks)
    for code in symbols.code:
        guards.collect(code, checks)
        routers.collect(code)
    unsure: dict[str, list[_Endpoint]] = {}
    for code in symbols.code:
        for each in (
            *_methods(code, guards, checks, in_protos),
            *_routes(code, symbols, routers, guards, checks),
        ):
            finding = Finding(each.place, "no-auth", f"{each.name} has no auth that can be seen")
            if each.evidence.doubt and not each.evidence.is_auth and not finding.suppressed:
                unsure.setdefault(each.evidence.doubt, []).append(each)
            elif not each.evidence.is_auth:
                yield finding
    for doubt, endpoints in unsure.items():
        others = f" and {len(endpoints) - 1:,} more" if endpoints[1:] else ""
        yield Finding(
            endpoints[0].place, "auth-unknown", f"the auth of {endpoints[0].name}{others} depends on {doubt}"
        )
