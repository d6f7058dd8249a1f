"""Shows the package's docstrings, which are plain text, as Markdown in the reference."""

import re
from typing import Any

import griffe

_ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)
_MARKUP_OUTSIDE_CODE = re.compile(r"(`[^`]*`)|([*|\[])")


def _paragraph_as_markdown(text: str) -> str:
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    if text.startswith("    "):  # a formula
        return f"```text\n{text.strip()}\n```"
    escaped = _MARKUP_OUTSIDE_CODE.sub(lambda found: found[1] or f"\\{found[2]}", text)
    return _ARGUMENT.sub(r"\n- **\1**: ", escaped) if _ARGUMENT.match(text) else escaped


def _as_markdown(text: str) -> str:
    return "\n\n".join(map(_paragraph_as_markdown, text.split("\n\n")))


class PlainDocstrings(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **unused: Any) -> None:
        """A field made by `parameter(default, rule, help)` shows its default and its help."""
        call = attr.value
        if isinstance(call, griffe.ExprCall) and str(call.function) == "parameter":
            attr.value, _, help_text = call.arguments
            attr.docstring = griffe.Docstring(str(help_text).strip("'\""), parent=attr)

    def on_object(self, *, obj: griffe.Object, **unused: Any) -> None:
        if obj.docstring:
            obj.docstring.value = _as_markdown(obj.docstring.value)
