"""Sphinx's settings. pages.py writes what it reads."""

from gpufk import __version__

project, release, author = "gpufk", __version__, "The gpufk developers"
project_copyright = author
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme, html_title = "furo", "gpufk"
add_module_names = False
python_maximum_signature_line_length = 90
