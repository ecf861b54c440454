"""Apps, routers and blueprints: where each is served, and what authenticates its callers there."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field

from identity.lint.auth_checks import AuthChecks, Evidence
from identity.lint.python import HOLE, Function, argument, last_name, text_of
from identity.lint.symbols import MAX_DEPTH, Code, Outside, Symbols

MAX_MOUNTS = 16


@dataclass(frozen=True, order=True)
class Mount:
    evidence: Evidence = field(default_factory=Evidence)
    prefix: str = ""


@dataclass(eq=False)
class _Router:
    own: Mount
    is_app: bool = False
    includes: list["_Include"] = field(default_factory=list)
    mounts: list[Mount] | None = None


@dataclass(frozen=True)
class _Include:
    parent: _Router
    # include_router, register_blueprint or mount.
    how: str
    given: Mount


class Routers:
    def __init__(self, symbols: Symbols, checks: AuthChecks) -> None:
        self._symbols, self._checks = symbols, checks
        self._routers: dict[object, _Router] = {}
        # Includes of a router that is known only when the code runs.
        self._open_includes: list[tuple[_Include, str]] = []

    def collect(self, code: Code) -> None:
        node = code.node
        if isinstance(node, Function):
            for hook in node.decorator_list:
                target = hook.func if isinstance(hook, ast.Call) else hook
                if isinstance(target, ast.Attribute) and target.attr in ("before_request", "middleware"):
                    self._add_hook(code.at(target.value), target.attr, code, node.name)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            how, owner = node.func.attr, code.at(node.func.value)
            if how in ("include_router", "register_blueprint", "mount"):
                self._include(code, node, how, owner)
            # GuardMiddleware counts only for what its rules declare.
            elif (
                how in ("before_request", "add_middleware")
                and node.args
                and last_name(node.args[0]) != "GuardMiddleware"
            ):
                self._add_hook(owner, how, code.at(node.args[0]), last_name(node.args[0]))

    def _add_hook(self, owner: Code, how: str, hook: Code, name: str) -> None:
        evidence = self._checks.of_wrapper(hook)
        if evidence.is_auth and how != "before_request":
            evidence = Evidence(doubt=f"the middleware {name}, which may let some requests through")
        for router in self._find(owner):
            router.own = Mount(router.own.evidence | evidence, router.own.prefix)

    def _include(self, code: Code, call: ast.Call, how: str, owner: Code) -> None:
        if not (child := argument(call, int(how == "mount"), "router", "blueprint", "app")):
            return
        given = Mount(self._checks.of_dependencies(code), _prefix(code, 0 if how == "mount" else None))
        for parent in self._find(owner):
            include = _Include(parent, how, given)
            for each in self._made(code.at(child)):
                self._router(each).includes.append(include)
                is_known = isinstance(each, Outside) or (
                    isinstance(each, Code) and isinstance(each.node, ast.Call)
                )
                if how != "mount" and not is_known:
                    self._open_includes.append((include, f"{code.scope.module.path}:{call.lineno}"))

    def _find(self, code: Code) -> list[_Router]:
        return [self._router(each) for each in self._made(code)]

    def _made(self, code: Code) -> list[object]:
        """The calls that make the routers that an expression can stand for."""
        found: list[object] = []
        waiting, seen = [code], set()
        while waiting:
            symbol = self._symbols.resolve(waiting.pop())
            if symbol in seen:
                continue
            seen.add(symbol)
            if not isinstance(symbol, Code):
                found.append(
                    (symbol, code.scope.module)
                    if isinstance(symbol, Outside) and symbol.origin == "unknown"
                    else symbol
                )
            elif isinstance(symbol.node, ast.Starred):
                waiting.append(symbol.at(symbol.node.value))
            elif isinstance(symbol.node, ast.List | ast.Tuple):
                waiting += map(symbol.at, symbol.node.elts)
            # A factory that declares routes on a router returns it by name.
            elif named := [each for each in self._returned(symbol) if isinstance(each.node, ast.Name)]:
                waiting += named
            else:
                found.append(symbol)
        return found

    def _returned(self, call: Code) -> list[Code]:
        called = self._symbols.resolve(call.at(call.node.func)) if isinstance(call.node, ast.Call) else None
        if isinstance(called, Code) and isinstance(called.node, Function):
            return [Code(each, called.inside) for each in called.inside.returns]
        return []

    def _router(self, made: object) -> _Router:
        if made not in self._routers:
            calls = list(self._constructors(made)) if isinstance(made, Code) else []
            evidence = max(map(self._checks.of_dependencies, calls), default=Evidence())
            if isinstance(made, Outside) and made.origin == "project":
                evidence = Evidence(doubt=f"the router {'.'.join(made.parts)}, which was not read")
            prefix = next(filter(None, map(_prefix, calls)), "")
            is_app = any(last_name(each.node) in ("FastAPI", "Starlette", "Flask", "Quart") for each in calls)
            self._routers[made] = _Router(Mount(evidence, prefix), is_app)
        return self._routers[made]

    def _constructors(self, call: Code) -> Iterator[Code]:
        """The call, and those that it leads to: a subclass's `super().__init__`, a factory's, `partial`."""
        found = [call]
        for each in found:
            if not isinstance(each.node, ast.Call) or len(found) > MAX_DEPTH:
                continue
            yield each
            called = self._symbols.resolve(each.at(each.node.func))
            found += [called] if isinstance(called, Code) else []
            found += self._returned(each)
            for owner in self._symbols.lineage(called):
                if isinstance(init := owner.inside.names.get("__init__"), Function):
                    calls = (node for node in ast.walk(init) if last_name(node) == "__init__")
                    found += [Code(node, owner.inside.inner[init]) for node in calls]

    def mounts(self, router: Code) -> list[Mount]:
        """Each prefix under which a router is served, the least guarded first."""
        return sorted(mount for each in self._find(router) for mount in self._mounts(each, 0)) or [Mount()]

    def _mounts(self, router: _Router, depth: int) -> list[Mount]:
        if router.mounts is None:
            router.mounts = [router.own]
            found = {
                _joined(above, include, router.own)
                for include in (router.includes if depth < MAX_DEPTH else ())
                for above in self._mounts(include.parent, depth + 1)
            }
            if not router.includes and not router.is_app:
                router.mounts = [Mount(router.own.evidence | self._doubt(depth), router.own.prefix)]
            router.mounts = sorted(found)[:MAX_MOUNTS] or router.mounts
        return router.mounts

    def _doubt(self, depth: int) -> Evidence:
        """For a router that nothing is seen to include: whether an include with auth may be its."""
        for include, place in self._open_includes[:MAX_MOUNTS] if depth < MAX_DEPTH else ():
            if any(
                each.evidence | include.given.evidence != Evidence()
                for each in self._mounts(include.parent, depth + 1)
            ):
                return Evidence(doubt=f"which routers are included at {place}")
        return Evidence()


def _joined(above: Mount, include: _Include, own: Mount) -> Mount:
    # A mounted app is behind its parent's middleware, but has none of its dependencies.
    inherited = Evidence(doubt=above.evidence.doubt) if include.how == "mount" else above.evidence
    # Flask's url_prefix replaces the blueprint's own.
    tail = "" if include.how == "register_blueprint" and include.given.prefix else own.prefix
    return Mount(
        inherited | include.given.evidence | own.evidence, above.prefix + include.given.prefix + tail
    )


def _prefix(call: Code, position: int | None = None) -> str:
    node = argument(call.node, position, "prefix", "url_prefix") if isinstance(call.node, ast.Call) else None
    return HOLE.sub("", text_of(node, call.scope.module.names)) if node else ""
