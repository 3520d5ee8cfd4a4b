"""`jaxdfo fit`."""

import argparse

import numpy as np

from jaxdfo.cli import output
from jaxdfo.cli.report import FitReport
from jaxdfo.cli.table.reader import read_table
from jaxdfo.cli.table.runs import Runs
from jaxdfo.kernels.fitting.table import FitStatus
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models.judging import rms
from jaxdfo.models.noise import fit_noisy
from jaxdfo.models.regression import KeptTerms
from jaxdfo.models.table import Fit, Tabulated, choose_terms
from jaxdfo.models.validation import cross_validate
from jaxdfo.runtime.display import save_plot

# The leading terms are in doubt if the model misses by this share of what they have to explain.
_DOUBTFUL = 0.5


def run(arguments: argparse.Namespace) -> None:
    output.check_outputs(arguments, ["plot", "out"], inputs=["table"])
    options = {name: getattr(arguments, name) for name in ("decimal", "ignore", "sheet", "block")}
    table = read_table(arguments.table, **options)
    for note in table.notes:
        output.note(f"{arguments.table}: {note}")
    try:
        report, warnings = _fit(Runs.of(table, arguments.value), arguments)
    except ValueError as error:
        raise ValueError(f"{arguments.table}: {error}") from None
    report.print_json() if arguments.json else report.print_text()
    for warning in warnings:
        output.note(f"Warning: {warning}.")
    if arguments.out:
        output.write_csv(arguments.out, report.terms_table())
    if arguments.plot:
        shown: dict = {"names": report.runs.names, "scale": report.runs.reach}
        save_plot(
            lambda ax: report.model.plot(ax, threshold=report.threshold, **shown), arguments.plot
        )


def _fit(runs: Runs, arguments: argparse.Namespace) -> tuple[FitReport, list[str]]:
    if len(runs.values) > 1 and (constant := runs.reach == 0).any():
        raise ValueError(
            f"{runs.named(constant)}: the column is constant, so its effect is unknown: "
            "leave it out with --ignore, or vary it"
        )
    options = arguments.degree, arguments.basis, arguments.free_diagonal
    terms = choose_terms(runs.points.shape, *options)
    if len(runs.values) < terms.free + len(runs.levels) - 1:
        raise ValueError(
            f"{len(runs.values)} runs are too few for {len(runs.levels)} blocks and "
            f"{terms.n} variables: --block needs a column with a few levels"
        )
    data = Tabulated(terms, arguments.model, runs.points, runs.values, runs.blocks)
    if arguments.noise == "auto":
        noisy, validated = fit_noisy(data)
    else:
        noisy, validated = None, cross_validate(data, np.array([arguments.noise]))[0]
    if not validated.fit.success:
        raise ValueError(_explain(runs, terms, validated.fit))
    regression = KeptTerms(data, validated.fit.model)
    report = FitReport(runs, terms, validated, noisy, regression.aliases(), arguments.threshold)
    return report, _warnings(report, rms(regression.left_over()))


def _explain(runs: Runs, terms: Terms, fit: Fit) -> str:
    if fit.status == FitStatus.INFEASIBLE:
        cause = runs.disagreement() or "no model of this degree passes through all the runs"
        return (
            f"{cause}: give --noise auto, or --noise with the standard deviation of one value "
            f"(the best fit misses by {fit.residual:.2g}, so it must be above that)"
        )
    if fit.status == FitStatus.DEGENERATE and (related := runs.collinear()).any():
        return (
            f"the columns {runs.named(related)} are collinear, so their effects cannot be told "
            "apart: leave one out with --ignore, or add runs that vary them independently"
        )
    if fit.status == FitStatus.DEGENERATE and terms.free_diagonal and runs.two_levels().any():
        return (
            f"{runs.named(runs.two_levels())}: two levels cannot show curvature: "
            "add a third, or do without --free-diagonal"
        )
    if fit.status == FitStatus.DEGENERATE and runs.levels and runs.confounded().any():
        return (
            f"{runs.named(runs.confounded())} cannot be told apart from the blocks: vary each "
            "variable within a block, leave it out with --ignore, or do without --block"
        )
    return fit.message


def _warnings(report: FitReport, left_over: float) -> list[str]:
    """`left_over` is the size of what the leading terms have to explain."""
    runs, model, error = report.runs, report.model, report.validated.error
    warnings, (p, n), quadratic = [], runs.points.shape, report.terms.degree == 2
    if p > n and (related := runs.collinear()).any():
        warnings.append(f"{runs.named(related)} are nearly collinear, so their effects are mixed")
    if quadratic and (two := runs.two_levels()).any():
        warnings.append(f"two levels cannot show the curvature of {runs.named(two)}")
    faint = sum(abs(h) * runs.reach[i] * runs.reach[j] < error for i, j, h in report.pairs)
    if (
        model.hessian if quadratic else model.gradient
    ).any() and not error <= _DOUBTFUL * left_over:
        warnings.append(
            f"runs that were left out do not confirm this {'Hessian' if quadratic else 'gradient'}"
            f": add runs{'' if report.noisy else ', or give --noise auto'}"
        )
    elif faint and not report.noisy:
        warnings.append(
            f"{faint} of the interactions have less effect than the cross-validated error, "
            "and may be noise: --noise auto leaves such terms out"
        )
    return warnings
