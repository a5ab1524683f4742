"""Exact derivatives of any order, as new trees."""

from collections.abc import Callable, Mapping, Sequence

from gmm_cli.expr.tree import ONE, ZERO, Node, call, lag, number, rewrite, walk

_HAS_LOG = ("normal_cdf", "normal_pdf", "logistic")


def _plus(a: Node, b: Node) -> Node:
    return b if a is ZERO else a if b is ZERO else call("+", a, b)


def _negate(a: Node) -> Node:
    return number(-a.value) if a.op == "number" else call("negate", a)


def _minus(a: Node, b: Node) -> Node:
    if a.op == b.op == "number":
        return number(a.value - b.value)
    return a if b is ZERO else _negate(b) if a is ZERO else call("-", a, b)


def _times(a: Node, b: Node) -> Node:
    if a is ZERO or b is ZERO:
        return ZERO
    return b if a is ONE else a if b is ONE else call("*", a, b)


def _over(a: Node, b: Node) -> Node:
    return ZERO if a is ZERO else call("/", a, b)


def _power(base: Node, exponent: Node) -> Node:
    return ONE if exponent is ZERO else base if exponent is ONE else call("^", base, exponent)


def _times_log(a: Node, b: Node) -> Node:
    return ZERO if a is ZERO else call("times_log", a, b)


def _choose(test: Node, a: Node, b: Node) -> Node:
    return a if a is b else call("where", test, a, b)


# f'(x), from x and f(x).
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, f: f,
    "log": lambda x, f: _over(ONE, x),
    "sqrt": lambda x, f: _over(number(0.5), f),
    "abs": lambda x, f: call("sign", x),
    "normal_cdf": lambda x, f: call("normal_pdf", x),
    "normal_pdf": lambda x, f: _times(_negate(x), f),
    "logistic": lambda x, f: _times(f, call("logistic", _negate(x))),
    "lgamma": lambda x, f: call("polygamma", ZERO, x),
    "log_normal_cdf": lambda x, f: call("inverse_mills", x),
    "inverse_mills": lambda x, f: _negate(_times(f, _plus(x, f))),
    "log_normal_pdf": lambda x, f: _negate(x),
    "log_logistic": lambda x, f: call("logistic", _negate(x)),
}

# d f(a, b), from f, a, b, da and db.
_RULES: dict[str, Callable[[Node, Node, Node, Node, Node], Node]] = {
    "+": lambda f, a, b, da, db: _plus(da, db),
    "-": lambda f, a, b, da, db: _minus(da, db),
    "*": lambda f, a, b, da, db: _plus(_times(da, b), _times(a, db)),
    "/": lambda f, a, b, da, db: _over(_minus(da, _times(f, db)), b),
    "^": lambda f, a, b, da, db: _plus(
        _times(_times(b, _power(a, _minus(b, ONE))), da), _times(_times_log(f, a), db)
    ),
    "min": lambda f, a, b, da, db: _choose(call("<=", a, b), da, db),
    "max": lambda f, a, b, da, db: _choose(call(">=", a, b), da, db),
    "times_log": lambda f, a, b, da, db: _plus(_times_log(da, b), _over(_times(a, db), b)),
    "polygamma": lambda f, a, b, da, db: _times(call("polygamma", number(a.value + 1), b), db),
}


def _derivative(node: Node, slopes: Sequence[Node]) -> Node:
    if all(slope is ZERO for slope in slopes):
        return ZERO
    if node.op == "negate":
        return _negate(slopes[0])
    if node.op == "lag":
        return lag(slopes[0], node.value)
    if node.op == "where":
        return _choose(node.args[0], slopes[1], slopes[2])
    if node.op in _SLOPES:
        return _times(_SLOPES[node.op](node.args[0], node), slopes[0])
    if node.op in _RULES:
        return _RULES[node.op](node, node.args[0], node.args[1], slopes[0], slopes[1])
    return ZERO  # comparisons and other steps are flat almost everywhere


def differentiate(
    roots: Sequence[Node], variable: Node, known: Mapping[Node, Node] | None = None
) -> list[Node]:
    """`known` gives the derivatives of other leaves that depend on the variable."""
    slopes = {variable: ONE, **(known or {})}
    for node in walk(roots):
        if node not in slopes:
            slopes[node] = _derivative(node, [slopes[arg] for arg in node.args])
    return [slopes[root] for root in roots]


def stabilise(root: Node) -> Node:
    """Replace logs of probabilities by forms that stay finite far in the tails."""

    def rule(node: Node) -> Node:
        if node.op != "log":
            return node
        inner = node.args[0]
        if inner.op in _HAS_LOG:
            return call(f"log_{inner.op}", *inner.args)
        if inner.op == "-" and inner.args[0] is ONE:
            tail = inner.args[1]
            if tail.op in ("normal_cdf", "logistic"):
                return call(f"log_{tail.op}", _negate(tail.args[0]))
        return node

    return rewrite(root, rule)
