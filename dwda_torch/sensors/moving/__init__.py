"""A moving quantity under `Trust`: each link learns how the readings at its ends relate.

docs/methods/faults.md has the method. The code is what one sensor does. `rounds` takes it through
`reports` (what it tells and hears), `relations` (what its links make of that), `habits` (what is
usual for it), `symptoms` (the tests), `verdicts` (whether it is trusted) and `sums` (its estimate).
"""
