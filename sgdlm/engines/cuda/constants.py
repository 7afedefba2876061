"""Sizes that the kernels and the host code share."""

WARP = 32

MOST_STATES_IN_REGISTERS = 24

# The products that one step of an elimination subtracts. With its target and divisor they make eight cell
# numbers, which a thread fetches with one load.
TERMS = 3
# Where a draw's workspace holds a zero, a one, and the start of the dense tail.
ZERO_CELL, ONE_CELL, TAIL_CELL = 0, 1, 4
# What a kernel that also asks for dynamic shared memory may declare.
STATIC_SHARED_BYTES = 7 * 1024

RANKS_AT_ONCE = 32  # a power of two
SELECTION_THREADS = 256
PRODUCT_ROWS = 4
