"""A first model for each template, from the columns at hand."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gmm_cli.workflows.starter_columns import Columns, named
from gmm_cli.workflows.starter_euler import euler_draft
from gmm_cli.workflows.starter_text import ROBUST, Draft, Line, items, scalar, term, terms

_INSTRUMENT = r"z\d*|z_.*|iv\d*|iv_.*|instr.*"
_EXPRESSIONS = "also log(x), x^2, factor(x), lag(x, 1)"


def _ols(columns: Columns) -> Draft:
    dependent = columns.dependent()
    model = [
        ("template: ols", ""),
        (f"dependent: {scalar(term(dependent))}", ""),
        (f"regressors: {terms(columns.pick(5, [dependent]))}", _EXPRESSIONS),
        ("# absorb: [COLUMN]", "removes fixed effects"),
    ]
    return Draft("Least squares.", model, estimation=[ROBUST])


def _iv_equation(columns: Columns, dependent: str, spared: Sequence[str] = ()) -> list[Line]:
    free = [n for n in columns.numbers if n not in (*spared, *named(r"y\d*", columns.numbers))]
    hinted = named(_INSTRUMENT, free)
    endogenous = columns.pick(1, [dependent], [name for name in free if name not in hinted] or free)
    used = [dependent, *endogenous]
    by_strength = sorted(free, key=lambda name: -columns.correlation(name, used[-1]))
    instruments = columns.pick(4, used, hinted) or columns.pick(2, used, by_strength)
    if not endogenous or not instruments:
        raise columns.lacking("numeric columns for an outcome, a regressor and an instrument")
    exogenous = columns.pick(3, used + instruments, [name for name in free if name not in hinted])
    return [
        (f"dependent: {scalar(term(dependent))}", ""),
        (f"exogenous: {terms(exogenous)}", _EXPRESSIONS),
        (f"endogenous: {terms(endogenous)}", "correlated with the error"),
        (f"instruments: {terms(instruments)}", "excluded; only theory can say that they are valid"),
    ]


def _iv(columns: Columns) -> Draft:
    model = [("template: iv", ""), *_iv_equation(columns, columns.dependent())]
    schemes = ("weighting: two_step", "or one_step (2SLS), iterated, cue, liml")
    return Draft("Linear instrumental variables.", model, estimation=[schemes, ROBUST])


def _system(columns: Columns) -> Draft:
    first = columns.dependent()
    second = columns.pick(1, [first], [*named(r"y\d*", columns.numbers), *columns.numbers])
    if not second:
        raise columns.lacking("two numeric columns to explain")
    outcomes = [first, *second]
    others = columns.pick(3, outcomes)
    model = [("template: system", ""), ("equations:", "parameters are named EQUATION.TERM")]
    for name, dependent in zip(("first", "second"), outcomes, strict=True):
        equation = [
            (f"dependent: {scalar(term(dependent))}", ""),
            (f"exogenous: {terms(others)}", ""),
        ]
        if named(_INSTRUMENT, columns.numbers) and len(others) > 1:
            equation = _iv_equation(columns, dependent, outcomes)
        model += [(f"  {name}:", ""), *((f"    {text}", note) for text, note in equation)]
    model.append(("# equal: [[first.const, second.const]]", "ties parameters together"))
    return Draft("Linear equations, estimated together.", model)


def _arellano_bond(columns: Columns) -> Draft:
    if columns.entity is None or columns.time is None:
        raise columns.lacking("an entity column and a time column that together identify the rows")
    name = columns.dependent(columns.changing)
    dependent = term(name)
    regressors = [f"lag({dependent}, 1)", *map(term, columns.pick(2, [name], columns.changing))]
    instrument = f'{{variable: {scalar(dependent)}, lags: "2..4", collapse: true}}'
    model = [
        ("template: arellano_bond", ""),
        (f"dependent: {scalar(dependent)}", ""),
        (f"regressors: {items(regressors)}", ""),
        ("gmm_instruments:", "regressors not listed here count as exogenous"),
        (f"  - {instrument}", ""),
        ("time_effects: false", "true adds a dummy for each period"),
        ("levels: false", "true is system GMM"),
    ]
    data = [(f"entity: {scalar(columns.entity)}", ""), (f"time: {scalar(columns.time)}", "")]
    estimation = [
        ("weighting: two_step", "or one_step"),
        ("covariance: robust", "by entity, with Windmeijer's correction"),
    ]
    return Draft("A dynamic panel, by difference GMM.", model, data, estimation)


def _index(columns: Columns, regressors: Sequence[str], level: float) -> tuple[str, list[str]]:
    """The expression b0 + b1 * x1 + ..., and its start values, with b0 at `level`."""
    names = [columns.unused(f"b{i}") for i in range(len(regressors) + 1)]
    slopes = (f"{b} * {term(x)}" for b, x in zip(names[1:], regressors, strict=True))
    starts = [f"{names[0]}: {_number(level)}", *(f"{name}: 0" for name in names[1:])]
    return " + ".join([names[0], *slopes]), starts


def _number(value: float) -> str:
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def _parameters(starts: Sequence[str]) -> Line:
    return f"parameters: {{{', '.join(starts)}}}", "start values"


def _nls(columns: Columns) -> Draft:
    dependent = columns.dependent()
    regressors = columns.pick(2, [dependent])
    y = columns.complete([dependent, *regressors])[:, 0]
    is_positive = y.min() >= 0
    index, starts = _index(columns, regressors, np.log(y.mean()) if is_positive else y.mean())
    model = [
        ("template: nls", ""),
        (f"dependent: {scalar(term(dependent))}", ""),
        (f"function: {scalar(f'exp({index})' if is_positive else index)}", "any expression"),
        _parameters(starts),
        ("# instruments: [COLUMN]", "in place of the function's gradient"),
    ]
    return Draft("Nonlinear least squares.", model, estimation=[ROBUST])


def _mle(columns: Columns) -> Draft:
    dependent = columns.dependent()
    regressors = columns.pick(2, [dependent])
    values = columns.complete([dependent, *regressors])[:, 0]
    y, xb, sigma = term(dependent), columns.unused("xb"), columns.unused("sigma")
    if columns.is_binary(dependent):
        title = "Maximum likelihood: a logit."
        index, starts = _index(columns, regressors, 0)
        loglik = f"{y} * {xb} - log(1 + exp({xb}))"
    else:
        title = "Maximum likelihood: a regression with normal errors."
        index, starts = _index(columns, regressors, values.mean())
        starts.append(f"{sigma}: {{start: {_number(values.std())}, lower: 0}}")
        loglik = f"-log({sigma}) - (({y} - {xb}) / {sigma})^2 / 2"
    model = [
        ("template: mle", ""),
        (f"let: {{{xb}: {scalar(index)}}}", "named sub-expressions"),
        (f"loglik: {scalar(loglik)}", "of one row; constants may be left out"),
        _parameters(starts),
    ]
    return Draft(title, model, estimation=[ROBUST])


def _custom(columns: Columns) -> Draft:
    dependent = columns.dependent()
    hinted = named(_INSTRUMENT, columns.numbers)
    regressors = columns.pick(1, [dependent], [n for n in columns.numbers if n not in hinted])
    instruments = columns.pick(4, [dependent, *regressors], hinted) or regressors
    index, starts = _index(columns, regressors, columns.complete([dependent]).mean())
    model = [
        ("template: custom", ""),
        _parameters(starts),
        ("equations:", "each residual is uncorrelated with its instruments"),
        (f"  - residual: {scalar(f'{term(dependent)} - ({index})')}", ""),
        (f"    instruments: {terms(instruments)}", "the constant is added"),
        ("# moments: [EXPRESSION]", "further expressions whose mean is zero"),
    ]
    return Draft("Moment conditions of your own.", model)


def _sequential(columns: Columns) -> Draft:
    dependent = columns.dependent()
    hinted = named(_INSTRUMENT, columns.numbers)
    regressor = columns.pick(1, [dependent], [n for n in columns.numbers if n not in hinted])
    used = [dependent, *regressor]
    instruments = columns.pick(2, used, hinted) or columns.pick(2, used)
    if not regressor or not instruments:
        raise columns.lacking("numeric columns for an outcome, a regressor and an instrument")
    index, starts = _index(columns, instruments, 0)
    fitted, level, slope = map(columns.unused, ("fitted", "level", "slope"))
    model = [
        ("template: sequential", ""),
        (f"let: {{{fitted}: {scalar(index)}}}", "named sub-expressions"),
        ("stages:", "each is least squares, a loglik, or equations and moments"),
        ("  first:", ""),
        (f"    parameters: {{{', '.join(starts)}}}", "start values"),
        (f"    dependent: {scalar(term(regressor[0]))}", ""),
        (f"    function: {fitted}", ""),
        ("  second:", "may use the first stage's parameters"),
        (f"    parameters: {{{level}: 0, {slope}: 0}}", ""),
        (f"    dependent: {scalar(term(dependent))}", ""),
        (f"    function: {level} + {slope} * {fitted}", ""),
    ]
    return Draft("Two stages, with the first one's error in the second's.", model, (), [ROBUST])


def _simulated(columns: Columns) -> Draft:
    dependent = columns.dependent()
    regressors = columns.pick(1, [dependent])
    values = columns.complete([dependent, *regressors])[:, 0]
    index, starts = _index(columns, regressors, values.mean())
    y, sigma, shock = term(dependent), columns.unused("sigma"), columns.unused("shock")
    model = [
        ("template: simulated", ""),
        _parameters([*starts, f"{sigma}: {{start: {_number(values.std())}, lower: 0}}"]),
        (f"shocks: {{{shock}: normal}}", "drawn once, and then held fixed"),
        ("variables:", "a name that is a column simulates it"),
        (f"  {scalar(dependent)}: {scalar(f'{index} + {sigma} * {shock}')}", ""),
        (f"moments: {items([y, f'{y}^2', *(f'{y} * {term(x)}' for x in regressors)])}", "to match"),
        ("draws: 20", "simulated samples"),
    ]
    return Draft("Simulated moments.", model)


DRAFTS: Mapping[str, Callable[[Columns], Draft]] = {
    "ols": _ols,
    "iv": _iv,
    "euler": euler_draft,
    "arellano_bond": _arellano_bond,
    "system": _system,
    "nls": _nls,
    "mle": _mle,
    "custom": _custom,
    "sequential": _sequential,
    "simulated": _simulated,
}
