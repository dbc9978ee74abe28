"""A constant quantity under `Trust`: each sensor's whole record is judged, in every round anew.

docs/methods/faults.md has the method. The code is what one sensor does. `rounds` takes it through
`record` (its own readings), `verdicts` (how they fit the estimate) and `medians` (the yardsticks).
"""
