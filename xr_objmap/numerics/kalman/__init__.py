"""Estimating a field that evolves.

`evolution` builds the linear model's steps from a motion (`advection`, or a matrix) and its errors
(`spatial`, `temporal`). `schedule` says when to step, to analyse and to report. `sweeps` runs the filter
and the smoother with a covariance that `full`, `steady`, `reduced` or `ensemble` carries, and
`representers` needs none.
"""
