"""Conditioning a kernel on observations. `base` has the interface, and `choice` picks a solver."""
