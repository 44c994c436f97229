"""Sphinx's settings. `build.py` gathers the pages and calls it."""

from docutils import nodes
from latex2mathml.converter import convert

import innobayes

project = html_title = "innobayes"
release = innobayes.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
highlight_language = "none"
myst_enable_extensions = ["dollarmath"]
# Prose about money, such as "$5m to $7m", is not an equation.
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
# Excerpts in search results would need a server, and the site is opened as files.
html_show_search_summary = False
html_show_copyright = html_copy_source = False


def as_mathml(display):
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""

    def visit(writer, node):
        markup = convert(node.astext(), display=display)
        writer.body.append(f'<div class="math">{markup}</div>' if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
