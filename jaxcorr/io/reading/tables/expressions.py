"""Arithmetic and comparisons of columns. Python only parses them: NumPy works out what is listed.

A condition is 1, 0, or NaN where a gap leaves it open.
"""

import ast
import functools
import itertools
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

# A column by its name, as floats. With a literal: both, in a form in which they compare exactly.
Numbers: TypeAlias = Callable[[str], np.ndarray]
Exactly: TypeAlias = Callable[[str, int | str], tuple[np.ndarray, Any]]

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
FUNCTIONS = {x: getattr(np, x) for x in ("abs", "sqrt", "exp", "log", "log10", "isfinite")}
BOTH, EITHER = (ast.And, ast.BitAnd), (ast.Or, ast.BitOr)
# This keeps the tree shallower than Python's limit of recursion.
MAX_NODES = 500
# Whole numbers beyond this are not exact as floats.
EXACT = 2**53


class _Quoted(ast.NodeTransformer):
    """Turns b"..." into a name: `parse` writes a name in backticks so."""

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        is_name = isinstance(node.value, bytes)
        return ast.Name(f"`{node.value.decode()}`") if is_name else node  # type: ignore[union-attr]


def is_expression(text: str) -> bool:
    """Whether a text that names no column has an operator, and so is not just misspelt."""
    return bool(re.search(r"[-+*/%<>=&|~`(]", text))


def parse(text: str) -> ast.expr:
    """The tree of an expression. A name that is no plain word stands in backticks."""
    try:
        spelt = re.sub("`([^`]*)`", lambda name: repr(name[1].encode()), text.strip())
        tree = ast.parse(spelt, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"{text[:200]!r} is not an expression. Compare with ==, put text in quotes, and put "
            "a name that is no plain word in `backticks`."
        ) from None
    if sum(1 for _ in ast.walk(tree)) > MAX_NODES:
        raise ValueError(f"The expression {text[:40]!r}... is too long; compute a column instead.")
    return _Quoted().visit(tree)


def names_in(text: str) -> list[str]:
    """The columns that an expression uses."""
    nodes = list(ast.walk(parse(text)))
    called = [x.func for x in nodes if isinstance(x, ast.Call)]
    names = [x.id.strip("`") for x in nodes if isinstance(x, ast.Name) and x not in called]
    return list(dict.fromkeys(names))


def terms_of(text: str, *operators: type) -> list[str]:
    """The parts that these operators join, as the factors of a product are joined."""

    def terms(node: ast.expr) -> list[ast.expr]:
        if not isinstance(getattr(node, "op", None), operators) or _tests_bits(node):
            return [node]
        return [term for each in _operands(node) for term in terms(each)]

    return list(map(ast.unparse, terms(parse(text))))


def _operands(node: Any) -> list[ast.expr]:
    return node.values if isinstance(node, ast.BoolOp) else [node.left, node.right]


def _tests_bits(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(ast.Name(), ast.BitAnd(), ast.Constant(int())):
            return True
    return False


def evaluate(text: str, numbers: Numbers, exactly: Exactly, is_condition: bool) -> np.ndarray:
    """The expression's value in each row."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name):
                return numbers(name.strip("`"))
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                return 1.0 * FUNCTIONS[name](value(argument))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return 1 - truth(operand)
            case ast.UnaryOp(op, operand):
                return ARITHMETIC[type(op)](value(operand))
            case ast.BinOp(left, op, right) if type(op) in ARITHMETIC:
                return ARITHMETIC[type(op)](value(left), value(right))
            case ast.BinOp(ast.Name(name), ast.BitAnd(), ast.Constant(int() as bits)):
                flags = exactly(name.strip("`"), bits)[0].astype(np.uint64)
                return np.ma.filled((flags & bits).astype(float), np.nan)
            case ast.BinOp(op=op) | ast.BoolOp(op=op) if isinstance(op, BOTH + EITHER):
                return _joined(list(map(truth, _operands(node))), isinstance(op, EITHER))
            case ast.Compare(left, ops, rights) if all(type(op) in COMPARISONS for op in ops):
                # & binds more tightly than a comparison, which is seldom what was meant.
                for side in [*rights, *[left] * (not _tests_bits(left))]:
                    if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr):
                        raise ValueError(f"In {text!r}, put each comparison in brackets.")
                pairs = zip(ops, itertools.pairwise([left, *rights]), strict=True)
                return _joined([compared(op, *sides) for op, sides in pairs], False)
        raise ValueError(
            f"{text!r} holds {ast.unparse(node)!r}. An expression may have only columns, numbers, "
            f"arithmetic, comparisons, & | ~ and the functions {', '.join(FUNCTIONS)}."
        )

    def truth(node: ast.expr) -> Any:
        found = value(node)
        if not np.all((found == 0) | (found == 1) | np.isnan(found)):
            raise ValueError(
                f"In {text!r}, {ast.unparse(node)} is not true or false; compare it with something."
            )
        return found

    def compared(op: ast.cmpop, *sides: ast.expr) -> Any:
        for order in (1, -1):
            match sides[::order]:
                case ast.Name(name), ast.Constant(str() | int() as literal) if (
                    isinstance(literal, str) or literal >= EXACT
                ):
                    a, b = exactly(name.strip("`"), literal)[::order]
                    break
        else:
            a, b = map(value, sides)
        known = np.ma.filled((a == a) & (b == b), False)
        return np.where(known, COMPARISONS[type(op)](a, b), np.nan)

    try:
        with np.errstate(all="ignore"):  # What has no value is a gap; an infinity is refused later.
            return (truth if is_condition else value)(parse(text))
    except (OverflowError, TypeError) as error:
        raise ValueError(f"{text!r} cannot be worked out: {error}.") from None


def _joined(conditions: list[Any], is_either: bool) -> Any:
    """Either or all of some conditions. One that decides the matter overrules a gap in another."""
    decided = functools.reduce(np.logical_or, [x == is_either for x in conditions])
    return np.where(decided, is_either, functools.reduce(np.maximum, conditions))
