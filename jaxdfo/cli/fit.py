"""`jaxdfo fit`."""

import argparse
import math

import numpy as np

from jaxdfo.cli import output
from jaxdfo.cli.table.reader import read_table
from jaxdfo.cli.table.runs import Runs
from jaxdfo.kernels.fitting.table import FitStatus
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.models.fit import Fit, Validated, choose_terms, cross_validate
from jaxdfo.models.judging import rms
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.runtime.display import save_plot

Pairs = list[tuple[int, int, float]]

_MOST_LISTED = 30
# The leading terms are in doubt if the model misses by this share of what they have to explain.
_DOUBTFUL = 0.5


def run(arguments: argparse.Namespace) -> None:
    output.check_outputs(arguments, ["plot", "out"], inputs=["table"])
    table = read_table(arguments.table, decimal=arguments.decimal, ignore=arguments.ignore)
    for note in table.notes:
        output.note(f"{arguments.table}: {note}")
    try:
        runs = Runs.of(table, arguments.value)
        terms, validated = _fit(runs, arguments)
    except ValueError as error:
        raise ValueError(f"{arguments.table}: {error}") from None
    model, shown = validated.fit.model, {"threshold": arguments.threshold, "scale": runs.reach}
    pairs = model.interactions(**shown)
    if arguments.json:
        _print_json(runs, validated, pairs)
    else:
        _print_model(runs, terms, validated, model.sparse_hessian(**shown).diagonal())
        if terms.degree == 2:
            _print_interactions(runs, model, pairs)
    for warning in _warnings(runs, terms, validated, pairs):
        output.note(f"Warning: {warning}.")
    if arguments.out:
        output.write_csv(arguments.out, _terms_table(runs, model))
    if arguments.plot:
        save_plot(lambda ax: model.plot(ax, names=runs.names, **shown), arguments.plot)


def _fit(runs: Runs, arguments: argparse.Namespace) -> tuple[Terms, Validated]:
    if len(runs.values) > 1 and (constant := runs.reach == 0).any():
        raise ValueError(
            f"{runs.named(constant)}: the column is constant, so its effect is unknown: "
            "leave it out with --ignore, or vary it"
        )
    options = arguments.degree, arguments.basis, arguments.free_diagonal
    terms = choose_terms(runs.points.shape, *options)
    validated = cross_validate(terms, arguments.model, runs.points, runs.values, arguments.noise)
    if not validated.fit.success:
        raise ValueError(_explain(runs, terms, validated.fit))
    return terms, validated


def _explain(runs: Runs, terms: Terms, fit: Fit) -> str:
    if fit.status == FitStatus.INFEASIBLE:
        cause = runs.disagreement() or "no model of this degree passes through all the runs"
        return (
            f"{cause}: give --noise, the standard deviation of one value "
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
    return fit.message


def _warnings(runs: Runs, terms: Terms, validated: Validated, pairs: Pairs) -> list[str]:
    warnings, (p, n) = [], runs.points.shape
    if p > n and (related := runs.collinear()).any():
        warnings.append(f"{runs.named(related)} are nearly collinear, so their effects are mixed")
    if terms.degree == 2 and (two := runs.two_levels()).any():
        warnings.append(f"two levels cannot show the curvature of {runs.named(two)}")
    lower = np.ones((p, 1))
    if terms.degree == 2:
        lower = np.column_stack([(runs.points - validated.fit.model.center) / runs.reach, lower])
    left_over = rms(runs.values - lower @ np.linalg.lstsq(lower, runs.values)[0])
    leading = validated.fit.model.hessian if terms.degree == 2 else validated.fit.model.gradient
    if leading.any() and not validated.error <= _DOUBTFUL * left_over:
        found = "Hessian" if terms.degree == 2 else "gradient"
        warnings.append(
            f"runs that were left out do not confirm this {found}: add runs, or give --noise"
        )
    elif faint := sum(
        abs(h) * runs.reach[i] * runs.reach[j] < validated.error for i, j, h in pairs
    ):
        warnings.append(
            f"{faint} of the interactions have less effect than the cross-validated error, "
            "and may be noise: --noise leaves such terms out"
        )
    return warnings


def _print_json(runs: Runs, validated: Validated, pairs: Pairs) -> None:
    output.print_json(
        vars(validated.fit.model)
        | {
            "names": runs.names,
            "value_name": runs.value_name,
            "runs": len(runs.values),
            "interactions": [[runs.names[i], runs.names[j], entry] for i, j, entry in pairs],
            "residual": validated.fit.residual,
            "cross_validated_error": validated.error,
        }
    )


def _print_model(runs: Runs, terms: Terms, validated: Validated, diagonal: np.ndarray) -> None:
    """`diagonal` has zeros for the entries below the threshold."""
    model, kind = validated.fit.model, "quadratic" if terms.degree == 2 else "linear"
    print(f"A {kind} model of {runs.value_name}: {terms.size} terms, {len(runs.values)} runs")
    if math.isnan(validated.error):
        print("Cross-validated error: unknown, as no run can be spared")
    else:
        spread = rms(runs.values - runs.values.mean())
        share = (
            f", or {100 * validated.error / spread:.2g}% of the values' spread" if spread else ""
        )
        print(f"Cross-validated error: {validated.error:.3g}{share} ({validated.folds} folds)")
    print(f"Value at the center: {model.value:.9g}\n")
    numbers = {"center": model.center, "range ±": runs.reach, "gradient": model.gradient}
    columns = {heading: list(map(_number, column)) for heading, column in numbers.items()}
    if terms.degree == 2:
        entries = zip(diagonal, np.diag(model.hessian), strict=True)
        columns["second derivative"] = ["~0" if a != b else _number(a) for a, b in entries]
    rows = zip(runs.names, *columns.values(), strict=True)
    output.print_table([["variable", *columns], *rows], text_columns=1)


def _print_interactions(runs: Runs, model: Quadratic, pairs: Pairs) -> None:
    names, reach, listed = runs.names, runs.reach, pairs[:_MOST_LISTED]
    if listed:
        print("\nInteractions, by their effect at the ends of both ranges\n")
        rows = [
            [names[i], names[j], _number(entry), _number(abs(entry) * reach[i] * reach[j])]
            for i, j, entry in listed
        ]
        output.print_table([["variable", "with", "Hessian entry", "effect"], *rows], text_columns=2)
    if smaller := len(model.interactions()) - len(listed):
        print(f"\nSmaller interactions, not listed: {smaller} (--out saves them all)")
    elif not listed:
        print("\nNo interactions.")


def _terms_table(runs: Runs, model: Quadratic) -> list[list[str | float]]:
    rows: list[list[str | float]] = [["term", "variable", "with", "number"]]
    rows.append(["value", runs.value_name, "", model.value])
    for term, numbers in (("center", model.center), ("gradient", model.gradient)):
        rows += [[term, name, "", x] for name, x in zip(runs.names, numbers, strict=True)]
    diagonal = [(i, i, entry) for i, entry in enumerate(np.diag(model.hessian)) if entry]
    entries = diagonal + model.interactions(scale=runs.reach)
    return rows + [["hessian", runs.names[i], runs.names[j], entry] for i, j, entry in entries]


def _number(value: float) -> str:
    return f"{value + 0.0:.6g}"
