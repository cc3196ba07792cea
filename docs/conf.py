"""Sphinx's settings for `make docs`. The pages stay plain Markdown, which also reads unbuilt."""

import re
from typing import Any

import slct_jax

project, release = "slct_jax", slct_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
html_theme, html_show_copyright = "furo", False
default_role, smartquotes = "literal", False  # Those would turn a flag's hyphens into a dash.
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
# Browsers draw MathML themselves, so the site needs no fonts from the network.
katex_options, katex_css_path = 'output: "mathml"', "katex-math.css"
html_static_path, html_css_files = ["formulas.css"], ["formulas.css"]


def _show_scripts(_: Any, page: str, source: list[str]) -> None:
    for path in re.findall(r"\((\.\./examples/\w+\.py)\)", source[0]) if page == "examples" else ():
        source[0] += f"\n## `{path.split('/')[-1]}`\n\n```{{literalinclude}} {path}\n```\n"


def setup(app: Any) -> None:
    """The site's page of examples also shows the scripts that it links to."""
    app.connect("source-read", _show_scripts)
