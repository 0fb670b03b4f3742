"""Sphinx's settings."""

from dolfinx_multimesh.common.version import version as _version

project = html_title = "dolfinx_multimesh"
release = _version()
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # Formulas then show without a network.
    "scripts.manual.docstrings",
]
include_patterns = ["index.md", "docs/*.md", "docs/reference/*.rst", "demos/demo_*.py"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

nb_custom_formats = {".py": ["scripts.manual.demos.read", {}]}
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_merge_streams = True

default_role = "py:obj"  # A name in backticks becomes a link, if the reference has it.
add_module_names = False
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_use_unqualified_type_names = True
smartquotes_action = "D"  # Dashes only: strings in docstrings must stay as Python takes them.
python_maximum_signature_line_length = 88

html_theme = "furo"
html_show_copyright = False
html_copy_source = False
