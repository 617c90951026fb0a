import os
import sys
from pathlib import Path
from types import ModuleType

# Builds the font cache now. In a page's kernel, its notice would count as a warning.
import matplotlib.font_manager  # noqa: F401

import xr_mfaspca
from xr_mfaspca._accessor.eof_methods import EofResultMethods
from xr_mfaspca._accessor.plot_methods import PlotMethods
from xr_mfaspca._accessor.result_methods import ResultMethods
from xr_mfaspca._curves.describe import Description
from xr_mfaspca._explore.page import Page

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

# The gallery and the studies run in every build. An error or a warning in them fails it.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_show_tb = True
nb_output_stderr = "warn"
nb_merge_streams = True
nb_ipywidgets_js = {}  # progress bars would load scripts from the network

# The build downloads nothing. A study is shown without its output if one of its files is absent.
STUDY_FILES = {
    "studies/el-nino": ["us_rain.nc"],
    "studies/lung-cancer": ["ohio/dataohiocomplete.csv", "ohio/fe_2007_39_county.shp"],
    "studies/measles": ["ur_measles.rda"],
}
data_folder = Path(os.environ.get("XR_MFASPCA_DATA", ".")).expanduser().resolve()
os.environ["XR_MFASPCA_DATA"] = str(data_folder)  # the pages run in another folder
skip_reasons = {
    page: f"This study was not run, because the folder XR_MFASPCA_DATA lacks {', '.join(absent)}."
    for page, files in STUDY_FILES.items()
    if (absent := [file for file in files if not (data_folder / file).is_file()])
}
nb_execution_excludepatterns = [f"{page}.md" for page in skip_reasons]


def state_skip_reason(app, page, source):
    if reason := skip_reasons.get(page):
        print(f"{page}: {reason}")
        source[0] = source[0].replace("\n## ", f"\n```{{note}}\n{reason}\n```\n\n## ", 1)


def publish(path, *classes):
    """Let autodoc import the members of private classes by the path that users write."""
    module, name = path.split(".")
    stand_in = type(name, classes, {"__module__": module, "__doc__": classes[0].__doc__})
    setattr(sys.modules.setdefault(module, ModuleType(module)), name, stand_in)
    return stand_in


publish("DataArray.mfaspca", xr_mfaspca.DataArrayAccessor).__doc__ = "The analyses."
results = publish("Dataset.mfaspca", ResultMethods, EofResultMethods)
results.plot = publish("Dataset.plot", PlotMethods)
results.plot.__qualname__ = "mfaspca.plot"
publish("describe.Description", Description)
publish("explore.Page", Page)


def link_to_public_names(app, kind, name, obj, options, lines):
    lines[:] = [
        line.replace("`PlotMethods`", "`Dataset.mfaspca.plot`").replace(
            "xr_mfaspca.DataArrayAccessor.", "DataArray.mfaspca."
        )
        for line in lines
    ]


def setup(app):
    app.connect("source-read", state_skip_reason)
    app.connect("autodoc-process-docstring", link_to_public_names)
