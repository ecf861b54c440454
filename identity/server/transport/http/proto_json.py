"""Converts between protobuf's JSON form and its binary form.

The library converts the values. Its errors quote them, though, and do not say which field was wrong, and it
guesses at some: it would read `"role": true` as a viewer. So each field's form is checked here first.
"""

import difflib
import json
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from identity import errors
from identity.server.primitives import token_format
from identity.server.transport.rpc.fields import is_map, one_of

# Bounds the time and memory of a conversion. It is twice what the largest batch of checks needs.
MAX_VALUES = 20_000
_MAX_NAME = 64


@dataclass(frozen=True)
class Form:
    """How JSON writes a value of one type."""

    name: str  # Completes "must be".
    types: tuple[type, ...]
    schema: dict[str, str]  # For OpenAPI. If it has a pattern, a string must match it.


_DIGITS = "^-?[0-9]+$"
_FORMS: dict[int | str, Form] = {
    FieldDescriptor.TYPE_STRING: Form("a string of Unicode text", (str,), {"type": "string"}),
    FieldDescriptor.TYPE_BOOL: Form("true or false", (bool,), {"type": "boolean"}),
    FieldDescriptor.TYPE_INT32: Form("a 32-bit integer", (int, str), {"type": "integer", "format": "int32"}),
    FieldDescriptor.TYPE_INT64: Form(
        'a 64-bit integer, such as "42"',
        (int, str),
        {"type": "string", "format": "int64", "pattern": _DIGITS},
    ),
    FieldDescriptor.TYPE_DOUBLE: Form("a number", (int, float, str), {"type": "number"}),
    FieldDescriptor.TYPE_BYTES: Form(
        "a string in base64",
        (str,),
        {"type": "string", "contentEncoding": "base64", "pattern": "^[A-Za-z0-9+/_-]*={0,2}$"},
    ),
    "google.protobuf.Duration": Form(
        'a number of seconds, such as "3600s"',
        (str,),
        {"type": "string", "pattern": r"^-?[0-9]+(\.[0-9]{1,9})?s$"},
    ),
    "google.protobuf.Timestamp": Form(
        'a time such as "2030-01-31T12:00:00Z"', (str,), {"type": "string", "format": "date-time"}
    ),
    "google.protobuf.FieldMask": Form("a string of field names, split by commas", (str,), {"type": "string"}),
    "google.protobuf.Struct": Form("an object", (dict,), {"type": "object"}),
}


def form_of(field: Any) -> Form | None:
    """Returns the form of one of the field's values, or None if the value is an object with fields."""
    if field.enum_type:
        return Form(one_of(field.enum_type), (str, int), {})
    return _FORMS.get(field.message_type.full_name) if field.message_type else _FORMS[field.type]


def write(kind: Descriptor, data: bytes) -> bytes:
    return json.dumps(json_format.MessageToDict(GetMessageClass(kind).FromString(data))).encode()


def read(kind: Descriptor, body: bytes) -> bytes:
    """Returns the encoded message, or raises InvalidArgument. An empty body is an empty message."""
    if sum(map(body.count, b",[{")) > MAX_VALUES:
        raise errors.invalid("request", f"have at most {MAX_VALUES:,} commas and opening brackets")
    try:
        value = json.loads(body, object_pairs_hook=_object) if body.strip() else {}
    except json.JSONDecodeError as error:
        raise errors.invalid("request", f"be JSON: see line {error.lineno}, column {error.colno}") from None
    except (ValueError, RecursionError):
        raise errors.invalid("request", f"be a {kind.name} in JSON, with its text in UTF-8") from None
    message = GetMessageClass(kind)()
    _fill(message, value, "")
    return message.SerializeToString()


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise errors.invalid(_shown(key), "be given only once")
        found[key] = value
    return found


def _fill(message: Message, given: object, path: str) -> None:
    if not isinstance(given, dict):
        raise errors.invalid(path or "request", "be an object")
    message.SetInParent()
    fields, prefix, seen = _fields_of(message.DESCRIPTOR), path and f"{path}.", set()
    for key, value in given.items():
        if key not in fields:
            name = _shown(key)
            hint = "".join(f", such as {each}" for each in difflib.get_close_matches(name, fields, 1))
            raise errors.invalid(prefix + name, f"be a field of {message.DESCRIPTOR.name}{hint}")
        field = fields[key]
        if field.name in seen:
            raise errors.invalid(prefix + field.name, "be given only once")
        seen.add(field.name)
        if value is not None:
            if field.containing_oneof and (other := message.WhichOneof(field.containing_oneof.name)):
                raise errors.invalid(prefix + field.name, f"not be set with {other}")
            _set(message, field, value, prefix + field.name)


def _set(message: Message, field: Any, value: Any, path: str) -> None:
    if is_map(field):
        if not isinstance(value, dict):
            raise errors.invalid(path, "be an object")
        items, form = list(value.values()), form_of(field.message_type.fields_by_name["value"])
    elif field.is_repeated and not isinstance(value, list):
        raise errors.invalid(path, "be an array")
    else:
        items, form = value if field.is_repeated else [value], form_of(field)

    if form is None and field.is_repeated:
        for index, item in enumerate(items):
            _fill(getattr(message, field.name).add(), item, f"{path}[{index}]")
    elif form is None:
        _fill(getattr(message, field.name), value, path)
    elif not (all(_has_form(form, item) for item in items) and _merged(message, field, value)):
        raise errors.invalid(
            path, f"{'have values that are each' if field.is_repeated else 'be'} {form.name}"
        )


def _has_form(form: Form, value: object) -> bool:
    pattern = form.schema.get("pattern") if isinstance(value, str) else None
    return type(value) in form.types and (not pattern or bool(re.fullmatch(pattern, str(value))))


def _merged(message: Message, field: Any, value: Any) -> bool:
    if field.message_type and field.message_type.name == "FieldMask":
        # The library takes only displayName here, though a field may be written display_name anywhere else.
        value = re.sub("_([a-z])", lambda match: match[1].upper(), value.replace(" ", ""))
    try:
        json_format.ParseDict({field.name: value}, message)
    except (json_format.ParseError, OverflowError):
        return False
    return True


@cache
def _fields_of(kind: Descriptor) -> dict[str, Any]:
    return {name: field for field in kind.fields for name in (field.json_name, field.name)}


def _shown(key: str) -> str:
    """Returns a caller's key as it is safe to quote: short, printable, and with no secret."""
    return ascii(token_format.redacted(key[: 4 * _MAX_NAME]))[1:-1][:_MAX_NAME] or '""'
