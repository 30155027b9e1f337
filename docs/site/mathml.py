"""Render mathematics as MathML while building, so that a page needs no script to show it."""

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.util import logging

CONVERTER = LatexToMathML(allow_unreliable_rendering=True, fancy_error=False)


def visit(writer, node):
    block = isinstance(node, nodes.math_block)
    try:
        markup = CONVERTER.convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        logging.getLogger(__name__).warning("%s in %s", error, node.astext(), location=node)
    else:
        tag = "div" if block else "span"
        writer.body.append(f"{writer.starttag(node, tag, '', CLASS='mathml')}{markup}</{tag}>")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    return {"parallel_read_safe": True}
