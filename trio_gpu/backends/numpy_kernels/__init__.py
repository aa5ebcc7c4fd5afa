"""kernels/ again in NumPy, under the same file and function names. The comments stand there.

Arrays are float32 with the event last: (hit, N) for a value per hit, and (2, N) for a point in
the plane. Only element-wise operations are used, so no event's result depends on another's.
"""
