"""A failure event as it is typed on a command line. The text is parsed, never run."""

import ast
from collections.abc import Sequence

import mdao_rel as mr

_HELP = (
    "Write series, parallel, at_least(2), or nest them over the parts' names, as in "
    "\"series(shaft, parallel('pump 1', 'pump 2'))\"."
)


def parse_event(text: str, names: Sequence[str]) -> mr.Event:
    """The event over these parts. A gate that lists no parts stands for all of them."""
    source = text.strip()
    if source.lower() in ("series", "parallel"):
        source = f"{source.lower()}()"

    def operand(node: ast.expr) -> mr.Event:
        match node:
            case ast.Call(func=ast.Name(id="series" | "parallel" as gate), keywords=[]):
                members = [operand(each) for each in node.args] or names
                return mr.series(members) if gate == "series" else mr.parallel(members)
            case ast.Call(
                func=ast.Name(id="at_least"), args=[ast.Constant(int(k)), *rest], keywords=[]
            ):
                return mr.at_least(k, [operand(each) for each in rest] or names)
            case ast.BinOp(op=ast.BitOr()):
                return operand(node.left) | operand(node.right)
            case ast.BinOp(op=ast.BitAnd()):
                return operand(node.left) & operand(node.right)
            case ast.Constant(str(name)):
                return mr.fails(name)
            case ast.Name() | ast.Constant():
                return mr.fails(ast.get_source_segment(source, node) or "")
        raise SyntaxError

    try:
        return operand(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError):
        raise mr.InputError(f"Cannot read the event {text!r}. {_HELP}") from None
