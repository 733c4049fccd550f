"""The warning classes."""

import os
import sys
import warnings


class ConvergenceWarning(UserWarning):
    """Some item of a result did not converge."""


class ExtrapolationWarning(UserWarning):
    """Some item of a result folded, or reached the edge of its domain."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that lies outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
