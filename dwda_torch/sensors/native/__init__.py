"""Runs the estimator's round without Python between its operations.

On a small network a round is hundreds of operations on tens of numbers each, so nearly all of its
time is overhead. `tape` records the operations of one round, `lowering` turns each into strided
loops, `program` lays out their memory, and `machine`, a page of C, runs them. `rounds` connects
this to the estimator. None of it knows what the round computes.
"""

from .rounds import NativeRounds

__all__ = ["NativeRounds"]
