"""Bounds on a formula, so that a short text cannot ask for unbounded time or memory."""

MOST_CHARACTERS = 4000
MOST_OPERATORS = 200
MOST_NESTING = 10
MOST_TERMS = 200
MOST_FACTORS_IN_TERM = 6
MOST_COLUMNS = 1000
MOST_LEVELS = 200
MOST_OF_SETTING = {"degree": 10, "df": 50, "count": 50}
