"""Converts a field's value between a YAML node, a message and an export, by the field's type in the API.

In between, a value is in a form that a message's constructor takes, and that compares by meaning.
"""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import typer
import yaml
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

from identity.cli.config.yaml_file import Fault, is_null, pairs
from identity.cli.typed import duration, trimmed
from identity.server.transport.rpc.fields import is_map

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_UNITS = {"d": timedelta(days=1), "h": timedelta(hours=1), "m": timedelta(minutes=1)}
_MAX_INT32 = 2**31 - 1
_EPOCH = datetime.fromtimestamp(0, UTC)


def from_node(node: yaml.Node, name: str, field: Any) -> Any:
    """Returns the value, or None for a null. A list may be written as its only item."""
    if is_map(field):
        return {key: text_of(value, f"each of {name}") for key, (_, value) in pairs(node, name).items()}
    if field.is_repeated:
        return [_scalar(each, f"each of {name}", field) for each in items(node, name)]
    return None if is_null(node) else _scalar(node, name, field)


def items(node: yaml.Node, name: str) -> list[yaml.Node]:
    # A list that lost its lines by mistake must not empty a group, or open a policy.
    if is_null(node):
        raise Fault.at(node, f"{name} must be a list; write [] for an empty one")
    return list(node.value) if isinstance(node, yaml.SequenceNode) else [node]


def from_message(message: Any, name: str) -> Any:
    field, value = message.DESCRIPTOR.fields_by_name[name], getattr(message, name)
    if isinstance(value, Duration):
        return value.ToTimedelta() if message.HasField(name) else None
    if isinstance(value, Timestamp):  # In whole seconds, since the server rounds fractions.
        return value.ToDatetime(UTC).replace(microsecond=0) if message.HasField(name) else None
    if field.message_type:
        return dict(sorted(value.items()))
    return list(value) if field.is_repeated else value


def exported(value: Any, field: Any) -> Any:
    if field.enum_type:
        words = {number: word for word, number in _words(field).items()}
        return [words[each] for each in value] if field.is_repeated else words[value]
    if isinstance(value, timedelta):
        return _duration_text(value)
    return value.isoformat().replace("+00:00", "Z") if isinstance(value, datetime) else value


def text_of(node: yaml.Node, name: str) -> str:
    if not isinstance(node, yaml.ScalarNode) or is_null(node):
        raise Fault.at(node, f"{name} must be one value; put quotes around it if it is text")
    return str(node.value)


def _scalar(node: yaml.Node, name: str, field: Any) -> Any:
    text = text_of(node, name)
    word = trimmed(text).lower()
    if field.type == FieldDescriptor.TYPE_STRING:
        return text
    value: Any
    if field.type == FieldDescriptor.TYPE_BOOL:
        value, must = _BOOLEANS.get(word), "true or false"
    elif field.enum_type:
        words, full = _words(field), field.enum_type.values_by_name.get(word.upper())
        word = {True: "on", False: "off", None: word.replace("-", "_")}[_BOOLEANS.get(word)]
        value, must = (full and full.number) or words.get(word), "one of " + ", ".join(words)
    elif field.message_type is Duration.DESCRIPTOR:
        value, must = _duration(text), "a length of time with its unit, such as 30d, 12h or 1h30m"
    elif field.message_type is Timestamp.DESCRIPTOR:
        value, must = _time(word), "a time after 1970, such as 2030-01-31 or 2030-01-31T09:00:00+01:00"
    else:
        value, must = _number(word), f"a whole number up to {_MAX_INT32:,}, in digits with no leading 0"
    if value is None:
        raise Fault.at(node, f"{name} must be {must}")
    return value


def _words(field: Any) -> dict[str, int]:
    """Returns an enum's numbers by their short names, such as `admin` for ROLE_ADMIN."""
    unspecified, *others = field.enum_type.values
    prefix = unspecified.name.removesuffix("UNSPECIFIED")
    return {each.name.removeprefix(prefix).lower(): each.number for each in others}


def _number(text: str) -> int | None:
    """Refuses 010 and 1.000, which have two readings."""
    if re.fullmatch(r"\+?(0|[1-9](_?[0-9]){0,9})", text) and int(text) <= _MAX_INT32:
        return int(text)
    return None


def _duration(text: str) -> timedelta | None:
    try:
        return duration(text, "")
    except typer.BadParameter:
        return None


def _time(text: str) -> datetime | None:
    """Takes no relative time such as 7d, which would plan a change on every run."""
    try:
        found = datetime.fromisoformat(re.sub(r" +(?=[+Z-])", "", text.upper().replace("UTC", "Z")))
        found = (found if found.tzinfo else found.replace(tzinfo=UTC)).astimezone(UTC)
    except (ValueError, OverflowError):
        return None
    return found.replace(microsecond=0) if found >= _EPOCH else None


def _duration_text(length: timedelta) -> str:
    text = ""
    for unit, size in _UNITS.items():
        count, length = divmod(length, size)
        text += f"{count}{unit}" if count else ""
    rest = f"{length.total_seconds():f}".rstrip("0").rstrip(".")
    return text + (f"{rest}s" if length or not text else "")
