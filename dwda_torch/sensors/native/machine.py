"""An interpreter of strided loops over one array of doubles, built with the system's C compiler.

Its source is fixed, so it is built once a process. Truth values and indices are doubles too.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

#: What each instruction does to an element o of its output, given those of its inputs a, b and c.
STATEMENTS = {
    "copy": "o = a",
    "add": "o = a + b",
    "sub": "o = a - b",
    "mul": "o = a * b",
    "div": "o = a / b",
    "pow": "o = pow(a, b)",
    "muladd": "o = a + b * c",
    "lerp": "o = fabs(c) < 0.5 ? a + c * (b - a) : b - (b - a) * (1 - c)",
    "abs": "o = fabs(a)",
    "neg": "o = -a",
    "sign": "o = (a > 0) - (a < 0)",
    "sqrt": "o = sqrt(a)",
    "exp": "o = exp(a)",
    "log": "o = log(a)",
    "floor": "o = floor(a)",
    "trunc": "o = trunc(a)",
    # As in torch, the first two pass a NaN on and the other two ignore it.
    "minimum": "o = (a < b) | (a != a) ? a : b",
    "maximum": "o = (a > b) | (a != a) ? a : b",
    "fmin": "o = (a < b) | (b != b) ? a : b",
    "fmax": "o = (a > b) | (b != b) ? a : b",
    "eq": "o = a == b",
    "ne": "o = a != b",
    "lt": "o = a < b",
    "le": "o = a <= b",
    "gt": "o = a > b",
    "ge": "o = a >= b",
    "logical_and": "o = (a != 0) & (b != 0)",
    "logical_or": "o = (a != 0) | (b != 0)",
    "logical_xor": "o = (a != 0) ^ (b != 0)",
    "where": "o = *(a != 0 ? &b : &c)",
    # These move along one more dimension, of `size` elements, to the index b.
    "gather": "INDEX; o = (&a)[(word)b * stride]",
    "scatter": "INDEX; (&o)[(word)b * stride] = a",
    "scatter_add": "INDEX; (&o)[(word)b * stride] += a",
    "scatter_min": "INDEX; double *p = &o + (word)b * stride; if (a < *p || a != a) *p = a",
    "scatter_max": "INDEX; double *p = &o + (word)b * stride; if (a > *p || a != a) *p = a",
    # Sorts the values that start at o along such a dimension, and those at a with them.
    "sort": "sort(&o, &a, size, stride)",
}
#: An instruction has this many nested loops, and this many operands with the output.
LOOPS, OPERANDS = 3, 4

_SOURCE = """
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef int64_t word;
typedef struct { word start, step[3]; } Operand;
typedef struct { word code, size, stride, count[3]; Operand at[4]; } Instruction;

/* Shell's method. NaN comes last, and ties keep the order of their places. */
static void sort(double *values, double *places, word size, word stride) {
    word gap = 1;
    while (gap < size / 9) gap = 3 * gap + 1;
    for (; gap; gap /= 3)
        for (word i = gap * stride, back = i; i < size * stride; i += stride) {
            double value = values[i], place = places[i];
            word j = i;
            for (; j >= back; j -= back) {
                double other = values[j - back];
                int tie = other == value || (other != other && value != value);
                if (tie ? places[j - back] < place : other < value || value != value) break;
                values[j] = other, places[j] = places[j - back];
            }
            values[j] = value, places[j] = place;
        }
}

#define o (*p0)
#define a (*p1)
#define b (*p2)
#define c (*p3)
#define INDEX if (!(b >= 0 && b < size)) return 1
#define AT(k) (memory + at[k].start + i * at[k].step[0] + j * at[k].step[1])
#define EACH(...) \\
    for (word i = 0; i < now->count[0]; i++) \\
        for (word j = 0; j < now->count[1]; j++) { \\
            double *p0 = AT(0), *p1 = AT(1), *p2 = AT(2), *p3 = AT(3); \\
            for (word k = now->count[2]; k--; p0 += s0, p1 += s1, p2 += s2, p3 += s3) { \\
                __VA_ARGS__; \\
            } \\
        }

static int execute(const Instruction *now, double *memory) {
    const Operand *at = now->at;
    const word s0 = at[0].step[2], s1 = at[1].step[2], s2 = at[2].step[2], s3 = at[3].step[2];
    const word size = now->size, stride = now->stride;
    switch (now->code) {
CASES
    }
    return 0;
}

/* For each row: put its input at the start of memory, run, and copy out what follows the input. */
int run(const Instruction *code, word length, double *memory, word rows,
        const double *in, word in_size, double *out, word out_size) {
    for (word row = 0; row < rows; row++) {
        memcpy(memory, in + row * in_size, in_size * sizeof *in);
        for (word k = 0; k < length; k++)
            if (execute(code + k, memory)) return 1;
        if (out_size) memcpy(out + row * out_size, memory + in_size, out_size * sizeof *out);
    }
    return 0;
}
"""


@cache
def built() -> Callable[..., int] | None:
    """The C function `run`, which returns 1 for an index out of range. None without a compiler."""
    cases = (f"case {k}: EACH({text}) break;" for k, text in enumerate(STATEMENTS.values()))
    # Without contraction, every compiler rounds the arithmetic alike.
    flags = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC"]
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            source, library = Path(folder, "machine.c"), Path(folder, "machine.so")
            source.write_text(_SOURCE.replace("CASES", "\n".join(cases)))
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *flags, str(source), "-o", str(library), "-lm"]
            subprocess.run(
                command, check=True, stdin=subprocess.DEVNULL, capture_output=True, timeout=120
            )
            run = ctypes.CDLL(str(library)).run
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
    run.argtypes = [ctypes.c_void_p, ctypes.c_int64] * 4
    return run
