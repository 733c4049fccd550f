"""The designs of Fan and Müller (2021), and a runner for studies described in TOML."""
