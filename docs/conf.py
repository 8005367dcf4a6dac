"""The manual as a site, by Sphinx. Run: make docs"""

project = "sqlglm"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = project
html_show_copyright = False
suppress_warnings = ["misc.highlighting_failure"]  # the lexer of standard SQL does not know all of DuckDB's
