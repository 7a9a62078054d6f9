"""A hook of MkDocs that turns each `math` fence into MathML, which browsers draw with no script and no download."""

import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig


def on_config(config: MkDocsConfig) -> None:
    """Tell the extension for fenced blocks how to render those of the language `math`."""
    math_fence = {"name": "math", "class": "equation", "format": _as_mathml}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [math_fence]}


def _as_mathml(latex: str, language: str, css_class: str, *_settings: Any, **_attributes: Any) -> str:
    """Return one displayed equation as HTML."""
    mathml = convert(latex, display="block")
    mathml = mathml.replace(r"\_", "_")  # the converter keeps the backslash inside \text{}
    # The converter makes a variable of a function's name, which would leave no space in "d ln y".
    mathml = re.sub(r"<mi>(ln|log|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    return f'<div class="{css_class}">{mathml}</div>'
