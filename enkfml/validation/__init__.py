"""Forecasts of unseen values, the simple methods that they must beat, and the verdict.

1. `rolling` picks the rows to forecast from, and the leads.
2. The model forecasts: a fit by its backend, and a filter's run by `replay`. `free_run` deals with
   runs that blow up.
3. `baselines` makes the same forecasts by persistence, the mean and an `autoregression`.
4. `skill` scores them all.
5. `verdict` turns the scores and the innovations into sentences. `of_run` does so for a filter.
"""
