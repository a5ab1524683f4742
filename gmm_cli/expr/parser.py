"""Text to tree, by precedence climbing. Nothing is ever handed to Python to run."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple, NoReturn

from gmm_cli.core.errors import Key, SpecError, suggest
from gmm_cli.core.limits import MAX_DEPTH, MAX_EXPRESSION_LENGTH, MAX_LAG
from gmm_cli.expr.functions import ARITY, COMPARISONS
from gmm_cli.expr.tree import Node, call, lag, name, number

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>[^\W\d](?:\w|\.(?!\.))*(?:\[[^\]\[]+\])?)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<symbol>\*\*|\.\.|[<>=!]=|[-+*/^<>=(),])
    | (?P<stray>\S))""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "=": "=="}
_NOT, _COMPARE, _NEGATE = 3, 4, 7
_PRECEDENCE = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_PRECEDENCE |= dict.fromkeys(COMPARISONS, _COMPARE)
_SHIFTS = ("lag", "lead", "diff")
LIST_FUNCTIONS = ("factor", "poly")
_HINTS = {
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    "−": "Write a plain minus, '-'.",
}


class _Token(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Parsed:
    """`label` is the text without spaces; `arguments` are those of the call that closed last."""

    node: Node
    label: str
    arguments: tuple[str, ...]


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = [
            _Token(kind, match[kind])
            for match in _TOKEN.finditer(source.strip())
            if (kind := match.lastgroup)
        ]
        self.at = 0
        self.nesting = 0
        self.arguments: tuple[str, ...] = ()

    def fail(self, cause: str, fix: str = "") -> NoReturn:
        shown = self.source if len(self.source) <= 80 else self.source[:77] + "..."
        raise SpecError(f"In '{shown}': {cause}.", fix)

    def label(self, start: int) -> str:
        return "".join(token.text for token in self.tokens[start : self.at])

    def peek(self) -> str:
        """The next operator or bracket, or nothing."""
        if self.at == len(self.tokens) or self.tokens[self.at].kind not in ("symbol", "name"):
            return ""
        text = self.tokens[self.at].text
        return _SPELLINGS.get(text, text)

    def accept(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.at += found
        return found

    def unexpected(self, wanted: str) -> NoReturn:
        if self.at == len(self.tokens):
            self.fail(f"it ends where {wanted} should follow", "Complete the expression.")
        text = self.tokens[self.at].text
        fix = _HINTS.get(text, "Odd column names go in backticks, and items are split by commas.")
        self.fail(f"found '{text}' where {wanted} should be", fix)

    def expression(self, floor: int = 0) -> Node:
        self.nesting += 1
        left = self.operand() if self.nesting <= MAX_DEPTH else None
        compared = False
        while left and left.depth <= MAX_DEPTH and _PRECEDENCE.get(op := self.peek(), 0) > floor:
            if compared and op in COMPARISONS:
                self.fail("comparisons cannot be chained", "Write 'a < b and b < c'.")
            compared = op in COMPARISONS
            self.at += 1
            left = call(op, left, self.expression(_PRECEDENCE[op] - (op == "^")))
        if left is None or left.depth > MAX_DEPTH:
            self.fail(f"it is more than {MAX_DEPTH} operations deep", "Group sums in brackets.")
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        if self.accept("-"):
            inner = self.expression(_NEGATE)
            return number(-inner.value) if inner.op == "number" else call("negate", inner)
        if self.accept("+"):
            return self.expression(_NEGATE)
        if self.accept("not"):
            return call("not", self.expression(_NOT))
        if self.accept("("):
            inner = self.expression()
            return inner if self.accept(")") else self.unexpected("')'")
        return self.atom()

    def atom(self) -> Node:
        at_end = self.at == len(self.tokens)
        if at_end or self.tokens[self.at].kind in ("symbol", "stray") or self.peek() in _PRECEDENCE:
            self.unexpected("a name or a number")
        kind, text = self.tokens[self.at]
        self.at += 1
        if kind == "number":
            if not math.isfinite(float(text)):
                self.fail(f"{text[:20]} is too large", "Use a number below 1e308.")
            return number(float(text))
        if kind == "text":
            return Node("text", value=text[1:-1])
        return self.function(text) if kind == "name" and self.accept("(") else name(text)

    def function(self, function: str) -> Node:
        known = [*ARITY, *_SHIFTS, *LIST_FUNCTIONS]
        if function not in known:
            fix = suggest("log" if function == "ln" else function, known, "functions")
            self.fail(f"there is no function '{function}'", fix)
        args: list[Node] = []
        labels = []
        while not args or self.accept(","):
            start = self.at
            arg = self.expression()
            args.append(call("range", arg, self.expression()) if self.accept("..") else arg)
            labels.append(self.label(start))
        if not self.accept(")"):
            self.unexpected("',' or ')'")
        self.arguments = tuple(labels)
        if function in _SHIFTS:
            return self.shift(function, args)
        if function in ("min", "max") and len(args) > 2:
            return reduce(lambda a, b: call(function, a, b), args)
        if len(args) != ARITY.get(function, len(args)):
            self.fail(f"{function}() takes {ARITY[function]} argument(s), not {len(args)}")
        return call(function, *args)

    def shift(self, function: str, args: list[Node]) -> Node:
        if len(args) > 2:
            self.fail(f"{function}() takes a series and a number of periods")
        series, periods = args[0], args[1] if len(args) == 2 else number(1)
        sign = -1 if function == "lead" else 1
        if periods.op == "range" and function != "diff":
            first, last = (sign * self.periods(end) for end in periods.args)
            if sign * first > sign * last:
                self.fail("the range runs backwards", "Put the smaller number first.")
            return Node("lags", (series,), range(first, last + sign, sign))
        shifted = lag(series, sign * self.periods(periods))
        return call("-", series, shifted) if function == "diff" else shifted

    def periods(self, node: Node) -> int:
        if node.op != "number" or not node.value.is_integer() or abs(node.value) > MAX_LAG:
            self.fail(f"a lag must be a whole number of at most {MAX_LAG}", "Write lag(x, 1).")
        return int(node.value)


@lru_cache(maxsize=4096)
def _parse(source: str) -> Parsed:
    if len(source) > MAX_EXPRESSION_LENGTH:
        raise SpecError(
            f"The expression is longer than {MAX_EXPRESSION_LENGTH} characters.",
            "Split it with 'let' or 'derive'.",
        )
    parser = _Parser(source)
    node = parser.expression()
    if parser.at < len(parser.tokens):
        parser.unexpected("an operator")
    return Parsed(node, parser.label(0), parser.arguments)


def parse_item(source: str, key: Key = ()) -> Parsed:
    """Parse an item of a list, which may stand for several terms."""
    try:
        return _parse(source)
    except SpecError as error:
        raise SpecError(error.faults[0].cause, error.faults[0].fix, key) from None
