"""Plots of a result, as PDF, SVG or PNG."""

from collections.abc import Sequence

from gmm_cli.core.errors import SpecError, suggest
from gmm_cli.core.result import Result
from gmm_cli.report.look import Look
from gmm_cli.report.plots.canvas import Chart, Kind, image
from gmm_cli.report.plots.estimates import coefficients, moment_ratios, pricing_errors
from gmm_cli.report.plots.objective import contour, profiles
from gmm_cli.report.plots.sets import confidence_sets
from gmm_cli.report.plots.specification import curve, plotted_terms
from gmm_cli.report.sweep import Swept


def charts_of(result: Result, look: Look) -> list[Chart]:
    """Every chart for which the result holds the numbers."""
    makers = (moment_ratios, profiles, contour, confidence_sets, pricing_errors)
    return coefficients([result], look) + [chart for make in makers for chart in make(result, look)]


def plot_files(result: Result, kind: Kind) -> dict[str, bytes]:
    """Images by name. A name has no suffix and is safe as part of a file name."""
    return {chart.name: image(chart, kind) for chart in charts_of(result, Look.of([result]))}


def specification_curve(
    results: Sequence[Result], swept: Swept, kind: Kind, parameter: str | None = None
) -> bytes:
    look = Look.of(results)
    every = plotted_terms(results, Look())
    term = parameter or (plotted_terms(results, look) or every or [""])[0]
    if term not in every:
        raise SpecError(f"No variant estimates '{term}'.", suggest(term, every, "parameters"))
    return image(curve(results, swept, term, look), kind)
