"""From samples to distributions."""
