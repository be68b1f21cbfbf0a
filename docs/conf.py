"""Sphinx's settings: python -m sphinx -W docs site."""

project = "hlik"
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = "hlik"
html_show_copyright = False

# The worked analyses run at each build. tests/interface/test_manual.py checks their figures.
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars
