"""Sphinx's settings: python -m sphinx -W docs site."""

project = "hlik"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "hlik"
html_show_copyright = False
