"""Validate a problem and test its derivatives, without solving it."""

import argparse

from pdeland.cli.console import DONE, Console, add_problem_arguments, settings_of
from pdeland.errors import InputError

add_arguments = add_problem_arguments


def run(options: argparse.Namespace, console: Console) -> int:
    from pdeland.operators.diagnostics.checks import check_derivative
    from pdeland.problem.problem import Problem
    from pdeland.report.summarising import data_files
    from pdeland.report.wording import usage_lines

    settings = settings_of(options)
    problem = Problem(settings)
    # A run of no iterations checks the method's constants, and that the PDE can be solved.
    start, derivatives = problem.solve(max_iterations=0), check_derivative(problem.operator)
    mesh, operator, noise = problem.context.domain.describe(), problem.operator, problem.noise
    level = "so the stop is heuristic" if noise.level is None else f"δ = {noise.level:.4g}"
    counts = [
        f"{own.label}, {own.parameter.space.dimension:,} value(s)" for own in problem.unknowns
    ]
    usage = [line for file in data_files(problem) for line in usage_lines(file)]
    target = f", and the target is {start.threshold:.4g}" if start.threshold else ""
    console.say(
        f"Model     {settings.kind.equation}\n"
        f"Mesh      {mesh['cells']:,} {mesh['cell_type']} cells\n"
        f"Unknown   {'; '.join(counts)}\n"
        f"Readings  {operator.codomain.dimension:,} in {len(settings.experiments)} experiment(s)\n"
        f"{''.join(f'{name:<9} {text}\n' for name, text in usage)}"
        f"Noise     {noise.origin}, {level}\n"
        f"Start     the residual is {start.residual_norm:.4g}{target}\n{derivatives}"
    )
    for doubt in problem.doubts():
        console.complain(f"warning: {doubt}")
    if not derivatives:
        raise InputError(
            "The derivatives are not accurate at the start. Look for a kink in the model (abs, "
            "min, max, where), a nearly singular PDE, or loose tolerances in solver.petsc_options."
        )
    console.say("The problem is ready to solve.")
    return DONE
