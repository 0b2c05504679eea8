"""The inner loops, compiled by Numba and cached on disk.

The cache watches only a function's own file. After editing one that others call, touch their files too.
"""
