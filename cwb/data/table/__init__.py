"""From a data frame to groups of rows, with their predictors."""
