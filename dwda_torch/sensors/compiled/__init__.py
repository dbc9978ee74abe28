"""What the two judges share: how their code is compiled, its arithmetic, and who calls it.

Compiled code checks no index and allocates nothing. Write loops, since array expressions compile
slowly. Under NUMBA_DISABLE_JIT=1 all of it runs as plain Python, for a debugger.
"""
