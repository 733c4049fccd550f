"""The paper's tables of integrated error."""
