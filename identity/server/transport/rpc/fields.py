"""Validates and normalizes every field of a request, by the rules in options.proto."""

import unicodedata
from functools import cache
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from identity import errors
from identity.scopes import INVISIBLE
from identity.server.primitives.normalize import UNPRINTABLE
from identity.v1 import options_pb2

MAX_LENGTH = 256
MAX_ITEMS = 100

# Whitespace and invisible characters, which pasted text often has at either end.
TRIMMED = INVISIBLE + "".join(filter(str.isspace, map(chr, range(ord("\u3000") + 1))))
_MAX_STRAY = 64  # Room for characters that trimming will remove.
_MAX_TIMESTAMP = 253_402_300_799  # The end of the year 9999.


def normalize(message: Message, prefix: str = "") -> None:
    """Validates a message, and trims and normalizes its text in place, so that equivalent text is equal."""
    for field, rule in _rules(message.DESCRIPTOR):
        name, value = prefix + field.name, getattr(message, field.name)
        if field.is_repeated:
            if len(value) > (max_items := rule.max_items or MAX_ITEMS):
                raise errors.invalid(name, f"have at most {max_items:,} items")
            if not rule.parsed_by_call:
                _normalize_items(field, rule, name, value)
        elif field.has_presence and not message.HasField(field.name):
            value = None
        elif not rule.parsed_by_call and (normalized := _normalized(field, rule, name, value)) is not value:
            setattr(message, field.name, value := normalized)
        if rule.required and not value and not isinstance(value, Message):
            raise errors.invalid(name, "be set")


@cache
def _rules(message_type: Any) -> list[tuple[Any, options_pb2.FieldRule]]:
    return [(field, field.GetOptions().Extensions[options_pb2.rule]) for field in message_type.fields]


def is_map(field: Any) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)


def one_of(enum: Any) -> str:
    return "one of " + ", ".join(each.name for each in enum.values[1:])


def normalized_text(text: str, name: str, max_length: int = MAX_LENGTH) -> str:
    if len(text) <= 4 * max_length + _MAX_STRAY:
        text = unicodedata.normalize("NFC", text.strip(TRIMMED))
    if len(text) > max_length or UNPRINTABLE.search(text):
        raise errors.invalid(name, f"be at most {max_length:,} printable characters")
    return text


def _normalize_items(field: Any, rule: options_pb2.FieldRule, name: str, items: Any) -> None:
    if is_map(field):
        key_field, value_field = field.message_type.fields
        entries = {
            _normalized(key_field, rule, name, key): _normalized(value_field, rule, name, items[key])
            for key in items
        }
        if len(entries) < len(items):
            raise errors.invalid(name, "not have two keys that differ only in spaces")
        if not value_field.message_type:
            items.clear()
            items.update(entries)
        return
    for index, item in enumerate(items):
        if (normalized := _normalized(field, rule, f"{name}[{index}]", item)) is not item:
            items[index] = normalized


def _normalized(field: Any, rule: options_pb2.FieldRule, name: str, value: Any) -> Any:
    max_length = rule.max_length or MAX_LENGTH
    if field.type == FieldDescriptor.TYPE_STRING:
        value = normalized_text(value, name, max_length)
    elif field.type == FieldDescriptor.TYPE_BYTES:
        if len(value) > max_length:
            raise errors.invalid(name, f"be at most {max_length:,} bytes")
    elif field.enum_type:
        if value not in field.enum_type.values_by_number:
            raise errors.invalid(name, f"be {one_of(field.enum_type)}")
    elif field.message_type:
        if field.message_type.full_name in ("google.protobuf.Duration", "google.protobuf.Timestamp"):
            if not (0 <= value.seconds <= _MAX_TIMESTAMP and 0 <= value.nanos < 10**9):
                raise errors.invalid(name, f"be a valid {field.message_type.name}, and not negative")
        else:
            normalize(value, f"{name}.")
    elif not value >= 0:  # NaN too.
        raise errors.invalid(name, "not be negative")
    return value
