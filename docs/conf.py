"""Builds the manual as a site: sphinx-build -W docs site"""

project = "ecosweep"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "ecosweep", False
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in words
