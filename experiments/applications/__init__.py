"""The paper's analyses of real data."""
