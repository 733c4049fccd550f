"""What is wrong with a result, worded once for warnings, the command line and plots."""

from typing import NamedTuple

import numpy as np

from cwb.arrays import is_concrete, name_first
from cwb.result import Result, Status
from cwb.warnings import ConvergenceWarning, ExtrapolationWarning, warn_caller

# Shares of mass above which a fold, or a loss at the edge, is a fault.
FOLDED_LIMIT = 0.05
EDGE_LIMIT = 0.02
# The mismatch, in L1, above which that is a fault.
MISMATCH_LIMIT = 0.04

_FAILURES = {
    Status.OUT_OF_ITERATIONS: "did not converge: it stalled or ran out of iterations. Raise "
    "max_iterations or the blur, extrapolate less far, or enable float64.",
    Status.DIVERGED: "did not converge: it diverged. Raise the blur, or extrapolate less far.",
    Status.DEGENERATE_WEIGHTS: "has degenerate weights, and is NaN: {}.",
    Status.OUT_OF_PRECISION: "is NaN: its variables' spreads differ by more than the precision "
    "can resolve. Give scale=, or enable float64.",
    Status.BAD_INPUT: "had bad input, and is NaN. Look for missing values and empty responses.",
}


class Fault(NamedTuple):
    """One thing that is wrong with some items of a result.

    Attributes:
        flags: Which items have it.
        label: A word or two for a plot, such as ``folded``.
        problem: What follows the item's name in a message: the cause, and what to do.
        category: The class of its warning.
    """

    flags: np.ndarray
    label: str
    problem: str
    category: type[Warning]


class Subject:
    """What a message can say of the items that it flags, when only the result is known."""

    def name(self, flags: np.ndarray) -> str:
        return name_first(flags)

    def why_degenerate(self, flags: np.ndarray) -> str:
        return "the model has no weights there, or they are too large for the precision"

    def fold_advice(self, flags: np.ndarray) -> str:
        return "Extrapolate less far"


ITEMS = Subject()


def faults_of(result: Result, subject: Subject = ITEMS) -> list[Fault]:
    """Everything that the user of a concrete result must know."""
    status, folded, edge, mismatch = map(
        np.asarray, (result.status, result.folded, result.edge, result.mismatch)
    )
    faults = []
    for code, problem in _FAILURES.items():
        if (flags := status == code).any():
            if code == Status.DEGENERATE_WEIGHTS:
                problem = problem.format(subject.why_degenerate(flags))
            faults.append(Fault(flags, "not converged", problem, ConvergenceWarning))
    is_folded = folded > FOLDED_LIMIT
    if is_folded.any():
        is_folded &= result.value.fold_needs_warning(FOLDED_LIMIT)
    if is_folded.any():
        problem = (
            "folded: the weighted transport map is not monotone on up to "
            f"{folded[is_folded].max():.0%} of the mass. {subject.fold_advice(is_folded)}."
        )
        faults.append(Fault(is_folded, "folded", problem, ExtrapolationWarning))
    if (flags := edge > EDGE_LIMIT).any():
        problem = (
            "reaches the edge of the domain, which cut off or piled up as much as "
            f"{edge[flags].max():.0%} of the mass. Use a wider grid or bounds."
        )
        faults.append(Fault(flags, "cut off", problem, ExtrapolationWarning))
    # A failure or a fold already explains a mismatch.
    if (flags := (mismatch > MISMATCH_LIMIT) & (status == Status.CONVERGED) & ~is_folded).any():
        problem = result.value.why_unresolved(mismatch[flags].max())
        faults.append(Fault(flags, "unresolved", problem, ConvergenceWarning))
    return faults


def report(result: Result, subject: Subject = ITEMS) -> Result:
    """Warn of each fault if the result is concrete, and pass the result on."""
    if is_concrete(result.status, result.folded, result.edge):
        for fault in faults_of(result, subject):
            warn_caller(f"{subject.name(fault.flags)} {fault.problem}", fault.category)
    return result
