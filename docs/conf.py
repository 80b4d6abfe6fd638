"""Sphinx settings. Build with ``sphinx-build -W docs site``."""

project = "sqmc_xp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
html_theme_options = {"page_width": "1100px"}
