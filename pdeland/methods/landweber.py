"""The paper's method."""

from collections.abc import Sequence

from pdeland.methods.journal import Store
from pdeland.methods.preparation import Hook, prepared
from pdeland.methods.result import Result
from pdeland.methods.sampling import Sampling
from pdeland.methods.steps.base import Step
from pdeland.operators.base import Operator
from pdeland.penalties.base import Penalty


def landweber[X, Y](
    operator: Operator[X, Y],
    data: Y,
    *,
    noise_level: float | Sequence[float] | None = None,
    penalty: Penalty | None = None,
    step: Step | str | Hook[float] | None = None,
    stop: Hook[bool] | Sequence[Hook[bool]] | None = None,
    x0: X | float | None = None,
    tau: float = 1.1,
    eta: float | None = None,
    max_iterations: int | None = None,
    sampling: Sampling | None = None,
    robust: bool = False,
    callback: Hook[object] | Sequence[Hook[object]] | None = None,
    checkpoint: Store | None = None,
    progress: bool = False,
) -> Result[X]:
    """Solve F(x) = y from noisy data by a Landweber-type (mirror descent) iteration.

    Every rank must call this. The arguments are left as they were.

    Args:
        operator: F.
        data: The noisy readings yᵟ, an element of `operator.codomain`.
        noise_level: δ, a bound on the noise's norm; see `noise_level_of`. For a system, one
            number or one for each equation. 0 means exact data.
        penalty: R; by default ½‖x‖².
        step: A step rule, its name, or a function from the iterate to γ; by default "subspace".
        stop: A stop, or several, of which the first to be met ends the run; by default
            `Discrepancy()`, or `HoldOut()` if there is no noise level.
        x0: The start, or a number for a constant one; by default the parameter's value, or zero.
        tau: τ, by which the discrepancy principle stops at ‖r‖ ≤ τδ; above (1 + η)/(1 − η).
        eta: η, the error of F's linearisation as a share of the change in F; by default 0.04, or
            0 if F is linear.
        max_iterations: By default 10,000 passes over the equations, or what `APriori` asks for.
        sampling: Makes each step use a sample of a system's equations.
        robust: Whether to limit the pull of outliers. `result.distrusted` lists them.
        callback: Called with each `Iterate`, on every rank. Returning True ends the run.
        checkpoint: A `Checkpoint`, to save the run and to resume it.
        progress: Whether to show progress on standard error.

    Raises:
        InputError: If an argument is wrong, or a constant is outside the theory's range.
        SolverError: If a PDE solve fails, and shorter steps do not help.
        Interrupted: On Ctrl-C or SIGTERM, once the checkpoint is saved.
    """
    with prepared(
        operator,
        data,
        noise_level=noise_level,
        penalty=penalty,
        step=step,
        stop=stop,
        x0=x0,
        tau=tau,
        eta=eta,
        max_iterations=max_iterations,
        sampling=sampling,
        robust=robust,
        callback=callback,
        checkpoint=checkpoint,
        progress=progress,
    ) as loop:
        last, status = loop.iterate()
        assert status is not None
        result: Result[X] = loop.result(last, status)
    return result.unless_interrupted()
