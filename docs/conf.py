import os

# Builds the font cache now. In a page's kernel, its notice would count as a warning.
import matplotlib.font_manager  # noqa: F401

import xr_mfaspca

project = "xr-mfaspca"
author = "The xr-mfaspca developers"
copyright = "2026, The xr-mfaspca developers"
release = xr_mfaspca.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_use_rtype = False
add_module_names = False

# The gallery and the studies run in every build. An error or a warning in them fails it.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_show_tb = True
nb_output_stderr = "warn"
nb_merge_streams = True
nb_ipywidgets_js = {}  # progress bars would load scripts from the network
