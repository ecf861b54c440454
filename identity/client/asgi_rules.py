"""Reads the ASGI guard's rules, and picks those that apply to a request."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from http import HTTPMethod
from typing import Any

from identity.client.asgi_routes import WEBSOCKET, Route, has_known_router, routes_of, routing_of
from identity.client.guard import PUBLIC, Needs, Rule, require_rule
from identity.client.path_template import PathPattern, Template

_WEBDAV = (
    "COPY",
    "LOCK",
    "MKCALENDAR",
    "MKCOL",
    "MOVE",
    "PROPFIND",
    "PROPPATCH",
    "REPORT",
    "SEARCH",
    "UNLOCK",
)
_METHODS = {*HTTPMethod.__members__, *_WEBDAV, "PURGE", "QUERY", WEBSOCKET}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _PathRule:
    key: str
    method: str
    pattern: PathPattern
    rule: Rule

    @property
    def template(self) -> Template:
        return self.pattern.template

    @property
    def paths(self) -> tuple[str, tuple[str, ...]]:
        """Equal for two rules that match the same paths."""
        return self.template.shape, self.template.converters


@dataclass(frozen=True)
class Applicable:
    rule: Rule
    parameters: Mapping[str, Any]


class AsgiRules:
    def __init__(self, app: Any, rules: Mapping[str, Rule]) -> None:
        self._app = app
        methods = _METHODS.union(*(route.methods or () for route in routes_of(app)))
        self._rules = [_parsed(key, rule, methods) for key, rule in rules.items()]
        self._keys: dict[tuple[str, object], str] = {}
        for each in self._rules:
            if (first := self._keys.setdefault((each.method, each.paths), each.key)) != each.key:
                raise ValueError(f"{first!r} and {each.key!r} are two rules for the same requests")
        if not has_known_router(app):
            self._report_covered_public_rules()

    def applicable(self, scope: Mapping[str, Any]) -> list[Applicable]:
        """The rules that the request must pass, in their order. With none, it is refused."""
        method = WEBSOCKET if scope["type"] == "websocket" else scope.get("method", "GET")
        # Something behind the guard might resolve dots, and so reach another path.
        if {".", ".."} & {*scope["path"].split("/")} or (method == WEBSOCKET and scope["type"] == "http"):
            return []
        try:
            routing = routing_of(self._app, scope)
            route = routing.route
            matched = list(self._matching(method, routing.path, route))
            # An unknown router may ignore repeated and trailing slashes.
            tidy = re.sub("/+", "/", routing.path).rstrip("/")
            guarded = any(each.rule is not PUBLIC for each, _ in matched)
            if guarded and routing.values is None and tidy != routing.path:
                already = {each.key for each, _ in matched}
                matched += [
                    pair for pair in self._matching(method, tidy, route) if pair[0].key not in already
                ]
        except ValueError:  # A converter refused its text, as `int` does thousands of digits.
            return []
        applicable = []
        for each, found in matched:
            if route and routing.values is not None and each.template.shape == route.template.shape:
                # The values that the handler will get, under the rule's names.
                found = dict(zip(each.template.names, routing.values, strict=True))
            applicable.append(Applicable(each.rule, found))
        return applicable

    def _matching(
        self, method: str, path: str, route: Route | None
    ) -> Iterator[tuple[_PathRule, dict[str, Any]]]:
        for each in self._rules:
            if (
                self._covers(each, method, route)
                and (found := each.pattern.match(path)) is not None
                and (route is None or self._belongs_to(each, method, route))
            ):
                yield each, found

    def _covers(self, each: _PathRule, method: str, route: Route | None) -> bool:
        """A GET rule stands in for a missing rule for a websocket, or for a HEAD that runs GET's handler."""
        if each.method == method:
            return True
        like_get = method == WEBSOCKET or (method == "HEAD" and (route is None or route.takes("GET")))
        return like_get and each.method == "GET" and (method, each.paths) not in self._keys

    def _belongs_to(self, each: _PathRule, method: str, route: Route) -> bool:
        """Whether the rule was written for this route.

        Among routes that differ only in their parameters' names and converters, the rule belongs to the
        closest match, and to none if two tie. With no such route, it belongs to any route that it narrows.
        """
        template = each.template
        if template == route.template:
            return True
        if not template.narrows(route.template):
            return False
        rivals = {
            other.template
            for other in routes_of(self._app)
            if other.template.shape == template.shape and other.takes(method)
        }
        if not rivals:
            return True
        closest = max(map(template.likeness, rivals))
        return {other for other in rivals if template.likeness(other) == closest} == {route.template}

    def _report_covered_public_rules(self) -> None:
        for position, public in enumerate(self._rules):
            if public.rule is not PUBLIC:
                continue
            for other_position, other in enumerate(self._rules):
                if other is public or other.method != public.method:
                    continue
                if other.pattern.match(public.template.shape) is not None:
                    problem = f"{public.key!r} is not public: the router is unknown, and {other.key!r} fits"
                    if other_position < position:
                        raise ValueError(problem)
                    log.warning("%s", problem)


def _parsed(key: str, rule: Rule, methods: set[str]) -> _PathRule:
    require_rule(key, rule)
    method, _, path = key.strip().partition(" ")
    if method.upper() not in methods:
        raise ValueError(f"{key!r} must be a method and a path, such as 'GET /notes'")
    try:
        pattern = PathPattern(path.strip())
    except ValueError as error:
        raise ValueError(f"{key!r}: {error}") from None
    converters = dict(zip(pattern.template.names, pattern.template.converters, strict=True))
    if rule is PUBLIC and converters:
        raise ValueError(f"{key!r} is public, so it takes no parameter")
    for name in rule.sources if isinstance(rule, Needs) else ():
        if name not in converters:
            raise ValueError(f"{key!r} has no parameter {{{name}}}")
        if converters[name] in ("float", "uuid"):
            raise ValueError(f"{key!r}: {{{name}}} is an id, so it cannot be a {converters[name]}")
    return _PathRule(key, method.upper(), pattern, rule)
