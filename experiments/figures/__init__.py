"""The paper's figures of simulated distributions."""
