"""Parses YAML into nodes, which know their lines. No object is built from a tag, and no type is guessed."""

import io
import json
import re
from dataclasses import dataclass

import yaml

from identity.cli.files import read_input
from identity.server.primitives.startup import StartupError

MAX_BYTES = 8 * 1024 * 1024
MAX_DEPTH = 32

TAG = "tag:yaml.org,2002:"
_TAGS = {None, "!", *(TAG + name for name in ("str", "int", "bool", "null", "timestamp", "seq", "map"))}
# JSON escapes an emoji as two surrogates, which YAML does not allow.
_SURROGATES = re.compile(r"(?i)\\\\|(\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2})")
_HINTS = {
    "\t": "Use spaces, not tabs",
    "\xa0": "Replace the no-break spaces (U+00A0) with plain ones",
    "```": "Remove the ``` lines",
}
_USUAL_HINT = "Check the indentation, and quote text that starts with @ or has a colon and a space"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Fault(Exception):
    """Something wrong at a line of a file."""

    def __init__(self, file: str, line: int, cause: str) -> None:
        super().__init__(f"{file}:{line}: {cause}")
        self.file, self.line, self.cause = file, line, cause

    @classmethod
    def at(cls, where: yaml.Node | yaml.Event, cause: str) -> "Fault":
        assert where.start_mark
        return cls(where.start_mark.name, where.start_mark.line + 1, cause)


def documents(file: str) -> list[yaml.Node]:
    """Returns the documents of a file, or of standard input for `-`, without the empty ones."""
    try:
        file, text = "<stdin>" if file == "-" else file, read_input(file, MAX_BYTES)
    except (OSError, ValueError) as error:
        raise StartupError(f"cannot read {file!r}: {getattr(error, 'strerror', error)}") from None
    if re.match(r'\s*\{\s*"', text):
        text = _SURROGATES.sub(lambda found: json.loads(f'"{found[1]}"') if found[1] else found[0], text)
    if unprintable := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        raise Fault(file, line, f"YAML does not allow the character U+{ord(unprintable[0]):04X}")
    try:
        _check_limits(_Named(file, text))
        found = [each for each in yaml.compose_all(_Named(file, text), _LOADER) if not is_null(each)]
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(file, text, error) from None
    if not found:
        raise Fault(file, 1, "the file is empty")
    return found


def is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.tag == f"{TAG}null"


def pairs(node: yaml.Node, what: str) -> dict[str, tuple[yaml.Node, yaml.Node]]:
    """Returns a mapping's key and value nodes, by key. It follows `<<`, and refuses a repeated key."""
    if not isinstance(node, yaml.MappingNode):
        raise Fault.at(node, f"{what} must be a mapping, with lines such as `key: value`")
    own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise Fault.at(key, "a key must be text")
        if key.tag == f"{TAG}merge":
            for each in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                merged = pairs(each, "what follows <<") | merged
        elif key.value in own:
            first = own[key.value][0].start_mark.line + 1
            raise Fault.at(key, f"the key {quoted(key.value)} is already on line {first}")
        else:
            own[key.value] = key, value
    return merged | own


def quoted(text: str) -> str:
    """Returns a name for a message. A long one is cut, since it may be a secret pasted in the wrong place."""
    return f"'{text}'" if len(text) <= 40 else f"'{text[:20]}...'"


class _Named(io.StringIO):
    """Text with the name that the parser puts in its marks."""

    def __init__(self, name: str, text: str) -> None:
        super().__init__(text)
        self.name = name


@dataclass
class _Extent:
    """The size and the depth of a node, with its aliases expanded."""

    size: int = 1
    depth: int = 1
    anchor: str | None = None


def _check_limits(stream: _Named) -> None:
    """Checks the events before any node is built, since building recurses and an alias can multiply."""
    parents, anchors = [_Extent(0)], dict[str | None, _Extent]()
    for event in yaml.parse(stream, _LOADER):
        if getattr(event, "tag", None) not in _TAGS:
            raise Fault.at(event, "tags are not supported; put quotes around text that starts with !")
        if isinstance(event, yaml.CollectionStartEvent):
            parents.append(_Extent(anchor=event.anchor))
            extent = _Extent(0, 0)
        elif isinstance(event, yaml.CollectionEndEvent):
            extent = parents.pop()
        elif isinstance(event, yaml.ScalarEvent):
            extent = _Extent(len(event.value) + 1, anchor=event.anchor)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors or any(each.anchor == event.anchor for each in parents):
                raise Fault.at(event, "an alias must follow the whole of its anchor; quote text with a *")
            extent = anchors[event.anchor]
        else:
            continue
        anchors[extent.anchor], parent = extent, parents[-1]
        parent.size, parent.depth = parent.size + extent.size, max(parent.depth, extent.depth + 1)
        if len(parents) + extent.depth > MAX_DEPTH:
            raise Fault.at(event, f"the file must be nested at most {MAX_DEPTH} deep")
        if parent.size > MAX_BYTES:
            raise Fault.at(event, f"with aliases expanded, the file must be at most {MAX_BYTES:,} characters")


def _syntax_fault(file: str, text: str, error: yaml.MarkedYAMLError) -> Fault:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    cause = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        cause += f" ({error.context}, line {error.context_mark.line + 1})"
    near = "".join(text.split("\n")[max(line - 2, 0) : line])
    hint = next((hint for sign, hint in _HINTS.items() if sign in near), _USUAL_HINT)
    return Fault(file, line, f"{cause}. {hint}")
