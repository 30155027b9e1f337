"""The documentation site. From the project's root, with the `docs` extra installed:

    python -m sphinx -W -c docs/site . build/site

The root is the source folder, so a relative link means the same here as on a code host.
"""

import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE), str(HERE.parents[1])]

import ccox  # noqa: E402

project = "ccox"
author = "The ccox developers"
release = version = ccox.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "mathml",
    "navigation",
    "reference",
]

root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/generated/*",
    "notebooks/*.ipynb",
    "data/README.md",
    "notebooks/data/README.md",
]
exclude_patterns = [".*", "build", "*venv"]

# Markdown is read as a code host reads it. A price, or R's fit$coef, is not mathematics.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes alone: a quotation mark may be one that the reader must type
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autosummary_generate = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # several may share a line
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"ccox {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["ccox.css"]
html_show_copyright = False
html_sidebars = {"README": [], "CHANGELOG": []}
html_theme_options = {"navbar_align": "left", "header_links_before_dropdown": 6}
