"""Sums over sampled sets of faults, for problems that are too wide for any plan.

docs/methods/estimates.md has the method. In the order in which they are used:

- `flips` rewrites channels as independent flips, with the algebra of `spans`.
- `graph` lays them out for the search, and `matching` adds a look-ahead where one exists.
- `kernels` adds one flip to each set, `selection` sifts them, and `growth` repeats both for a run.
- `pilot` and `sampling` decide on the runs, and `groups` gathers what they find into a `sample`.
- `sums` turns the samples into rates at any noise, with the algebra of `effects`.
- `uncertainty` gives their error bar.
"""
