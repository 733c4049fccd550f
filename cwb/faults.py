"""What is wrong with a result, worded once for warnings, the command line and plots."""

from typing import NamedTuple, Protocol

import numpy as np

from cwb.arrays import AnyArray, is_concrete, name_first
from cwb.data.notes import DataWarning
from cwb.result import Result, Status
from cwb.warnings import ConvergenceWarning, ExtrapolationWarning, warn_caller

# Shares of mass above which a fold, or a loss at the edge, is a fault.
FOLDED_LIMIT = 0.05
EDGE_LIMIT = 0.02
# A fold is slight if undoing it moves the answer by less than this share of its mean deviation.
SLIGHT_FOLD = 0.05
# The largest `Result.mismatch`, an L1 distance, that is not reported as a fault.
MISMATCH_LIMIT = 0.04
# An interval is doubtful below these degrees of freedom, or above this share of failed resamples.
FEW_DEGREES = 2.0
FAILED_RESAMPLES_LIMIT = 0.01

NO_PREDICTION, NO_INTERVAL = "no prediction", "no interval"

_FLOAT64 = "enable float64 (JAX_ENABLE_X64=1)"
_FAILURES = {
    Status.OUT_OF_ITERATIONS: "did not converge: it stalled or ran out of iterations. Extrapolate "
    f"less far, {_FLOAT64}, raise max_iterations= or blur=, or try another solver= (--solver).",
    Status.DIVERGED: "did not converge: it diverged. Extrapolate less far, raise blur=, or try "
    "another solver= (--solver).",
    Status.OUT_OF_PRECISION: "is NaN: its variables' spreads differ by more than the precision "
    f"can resolve. Give scale=, change their units, or {_FLOAT64}.",
    Status.BAD_INPUT: "is NaN: it had bad input. Look for missing values and empty responses.",
}


class Fault(NamedTuple):
    """One thing that is wrong with some items of a result, or with their intervals.

    Attributes:
        flags: Which items have it.
        label: A word or two for a plot or a table, such as ``folded``.
        problem: What follows the item's name in a message. After a colon come the cause and what
            to do, with an option named for Python and for the shell: ``solver= (--solver)``.
        category: The class of its warning.
    """

    flags: np.ndarray
    label: str
    problem: str
    category: type[Warning]

    def at(self, queries: str, noun: str) -> str:
        """The message about the ``noun``, a prediction or an interval, at these spelt queries."""
        if self.label in (NO_PREDICTION, NO_INTERVAL):
            return f"At {queries}, there is {self.label}: {self.problem.partition(': ')[2]}"
        return f"At {queries}, the {noun} {self.problem}"


class Subject:
    """What a message can say of the items that it flags, when only the result is known."""

    def name(self, flags: np.ndarray) -> str:
        return name_first(flags)

    def why_degenerate(self, flags: np.ndarray) -> str:
        return "the model has no weights there, or they are too large for the precision"

    def fold_advice(self, flags: np.ndarray) -> str:
        return "Extrapolate less far"


ITEMS = Subject()


class Intervals(Protocol):
    """The diagnostics in what `bootstrap` returns, one of each per query."""

    @property
    def status(self) -> AnyArray: ...
    @property
    def failed(self) -> AnyArray: ...
    @property
    def freedom(self) -> AnyArray: ...


def faults_of(result: Result, subject: Subject = ITEMS) -> list[Fault]:
    """Everything that the user of a concrete result must know."""
    status, folded, edge, mismatch = map(
        np.asarray, (result.status, result.folded, result.edge, result.mismatch)
    )
    faults = []
    if (flags := status == Status.DEGENERATE_WEIGHTS).any():
        cause = subject.why_degenerate(flags)
        problem = f"has degenerate weights, so there is no prediction: {cause}."
        faults.append(Fault(flags, NO_PREDICTION, problem, ConvergenceWarning))
    for code, problem in _FAILURES.items():
        if (flags := status == code).any():
            faults.append(Fault(flags, "not converged", problem, ConvergenceWarning))
    is_folded = (folded > FOLDED_LIMIT) & ~np.asarray(result.slight_fold)
    if is_folded.any():
        problem = (
            "folded: the weighted transport map is not monotone on up to "
            f"{folded[is_folded].max():.0%} of the mass. {subject.fold_advice(is_folded)}."
        )
        faults.append(Fault(is_folded, "folded", problem, ExtrapolationWarning))
    if (flags := edge > EDGE_LIMIT).any():
        advice = (
            "That edge is a bound of the support: extrapolate less far, or if it is no true "
            "bound, move lower= (--lower) or upper= (--upper)"
            if np.all(result.value.presses_on_bound() | ~flags)
            else "Use a wider grid="
        )
        problem = (
            f"reaches the edge of the domain: up to {edge[flags].max():.0%} of the mass was cut "
            f"off or piled up. {advice}."
        )
        faults.append(Fault(flags, "cut off", problem, ExtrapolationWarning))
    # Report a fallback or a mismatch only if nothing above explains it.
    is_unexplained = (status == Status.CONVERGED) & ~is_folded
    if (flags := is_unexplained & np.asarray(result.fallback)).any():
        problem = (
            "is not resolved by smooth maps, so it is the rougher, entropic answer, which may be "
            f"off by {mismatch[flags].max():.2f} in L1. The responses have "
            "separate clusters, atoms or sampling noise. Smooth them, extrapolate less far, or use "
            'space="samples" (--space samples).'
        )
        faults.append(Fault(flags, "unresolved", problem, ConvergenceWarning))
    if (flags := is_unexplained & ~flags & (mismatch > MISMATCH_LIMIT)).any():
        problem = result.value.why_unresolved(mismatch[flags].max())
        faults.append(Fault(flags, "unresolved", problem, ConvergenceWarning))
    return faults


def report(result: Result, subject: Subject = ITEMS) -> Result:
    """Warn of each fault if the result is concrete, and pass the result on."""
    if is_concrete(result.status, result.folded, result.edge):
        for fault in faults_of(result, subject):
            warn_caller(f"{subject.name(fault.flags)} {fault.problem}", fault.category)
    return result


def faults_of_intervals(
    intervals: Intervals, is_predicted: AnyArray, resamples: int
) -> list[Fault]:
    """The faults of concrete intervals, apart from those of the predictions that they surround."""
    status, failed, degrees = map(
        np.asarray, (intervals.status, intervals.failed, intervals.freedom)
    )
    has_interval, faults = status == Status.CONVERGED, []
    is_missing = ~has_interval & np.asarray(is_predicted)
    if (flags := is_missing & (status == Status.DEGENERATE_WEIGHTS)).any():
        problem = (
            "has no interval: it rests on a response or a unit that the model fits exactly, whose "
            "noise is therefore unknown. Widen the bandwidth= (--bandwidth), use fewer terms, or "
            "merge categories that have only one."
        )
        faults.append(Fault(flags, NO_INTERVAL, problem, ConvergenceWarning))
    if (flags := is_missing & (status != Status.DEGENERATE_WEIGHTS)).any():
        problem = "has no interval: a solve that it needs did not converge."
        faults.append(Fault(flags, NO_INTERVAL, problem, ConvergenceWarning))
    if (flags := has_interval & (failed > FAILED_RESAMPLES_LIMIT * resamples)).any():
        problem = (
            f"is widened: the statistic is NaN or infinite in up to {failed[flags].max()} of "
            f"{resamples} resamples. Extrapolate less far, or use a wider grid=."
        )
        faults.append(Fault(flags, "widened", problem, ConvergenceWarning))
    if (flags := has_interval & (degrees < FEW_DEGREES)).any():
        problem = (
            f"rests on only about {degrees[flags].min():.2g} degrees of freedom: its width is "
            "little more than a guess. Use more responses or units or fewer terms, or in a local "
            "model a wider bandwidth= (--bandwidth)."
        )
        faults.append(Fault(flags, "few degrees of freedom", problem, DataWarning))
    return faults


def report_intervals(intervals: Intervals, is_predicted: AnyArray, resamples: int) -> None:
    """Warn of each fault of concrete intervals."""
    for fault in faults_of_intervals(intervals, is_predicted, resamples):
        noun = "" if fault.label == NO_INTERVAL else "the interval at "
        warn_caller(f"{noun}{name_first(fault.flags, 'query')} {fault.problem}", fault.category)
