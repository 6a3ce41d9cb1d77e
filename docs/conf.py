"""The site's configuration. Formulas become MathML when it is built, so it needs no network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import jaxdiag

project = html_title = "jaxdiag"
release = jaxdiag.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"


def _formula(translator: Any, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        translator.body.append(
            f'<div class="formula">{convert(node.astext(), display="block")}</div>'
        )
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _escaped(text: str) -> str:
    """In a docstring, bars and stars are mathematics, and a word may go on after a backtick."""
    parts = re.split(r"(`[^`]*`|\*\*\S[^*]*\*\*)", text)
    parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
    parts[2::2] = [re.sub(r"^(?=[^\s.,;:)'])", r"\\ ", part) for part in parts[2::2]]
    return "".join(parts)


def _as_restructured_text(
    app: Any, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """An indented paragraph is a formula or a table, and keeps its layout."""
    paragraphs = []
    for text in "\n".join(lines).split("\n\n"):
        if text.startswith("    "):
            paragraphs += ["::", text]
        else:
            paragraphs.append(text if text.startswith(">>>") else _escaped(text))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _without_private_fields(
    app: Any, kind: str, name: str, value: Any, options: Any, signature: str | None, result: Any
) -> tuple[str, None] | None:
    """Users never make a result themselves."""
    return ("", None) if kind == "class" and re.search(r"[( ]_\w", signature or "") else None


def _is_a_tuples_field(
    app: Any, kind: str, name: str, value: Any, skip: bool, options: Any
) -> bool:
    """Its class describes it."""
    return skip or (value.__doc__ or "").startswith("Alias for field")


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.connect("autodoc-process-docstring", _as_restructured_text, priority=100)
    app.connect("autodoc-skip-member", _is_a_tuples_field)
    app.connect("autodoc-process-signature", _without_private_fields)
