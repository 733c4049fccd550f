"""The array code of transport, with a folder for each space."""
