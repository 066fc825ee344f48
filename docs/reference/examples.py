"""An extension for the site, without which Markdown takes a docstring's `>>>` for a quotation."""

import re
from typing import Any

import griffe


class FencedExamples(griffe.Extension):
    """Put each example of a docstring into a block of code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            example = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
            obj.docstring.value = example.sub("```pycon\n\\g<0>\n```", obj.docstring.value)
