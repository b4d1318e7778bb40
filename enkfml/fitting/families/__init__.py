"""The families of model that `discover` chooses among.

`equations` has the differential equations. The rest are discrete: `smoothing`, `lagged` and
`nonlinear` each fit predictors of the next row, which `predictors` averages and runs forward.

A nonlinear regression is fitted to a `sample` by `ridge`, and perhaps refined by `multistep`.
`tuning` chooses its settings.
"""
