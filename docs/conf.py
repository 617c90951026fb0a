import xr_mfaspca

project = "xr-mfaspca"
author = "The xr-mfaspca developers"
copyright = "2026, The xr-mfaspca developers"
release = xr_mfaspca.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_use_rtype = False
add_module_names = False
