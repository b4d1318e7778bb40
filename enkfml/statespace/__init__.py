"""The whole-record solver: maximum a posteriori estimation in a state-space model.

The modules, in the order in which a fit reaches them:

1. `record` lays the series out on nodes, the times at which the state is an unknown.
   `measurement` and `windows` relate the state to the values.
2. `initialisation` builds a `Problem` and its first iterates, with `scale_estimation` and `priors`.
3. `search` runs from each start, and decides whether there is model noise. Every step is one of
   the `optimiser`, on one of two objectives: least squares in `trajectory`, and the likelihood in
   `scoring`. `refinement` runs them to the end, `variances` and `error_size` estimate the noise
   and the errors, and `budget` limits the work.
4. `pruning` drops unsupported terms, if asked to, by the stepwise regression in `selection`.
5. `posterior` gives the errors at the best `Solution`.

Throughout, "noise" is the model noise and "errors" are those of the observations. Equations are
"exact" if they have no noise. A "path" is the state at every node, and u is the parameters in
coordinates in which their prior is standard normal. A "cost" is minus a log-probability, and a
"gain" is a fall in it. A "root" R of a covariance C has R R' = C, and a "triangle" is the R of a QR
decomposition. "Lanes" are copies of the model that run side by side, and a "field" is a set of
variables that share their scales. A variable's "spread" is how much it varies over the record,
and an innovation's is its standard deviation.
"""
