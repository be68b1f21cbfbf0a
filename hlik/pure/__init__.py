"""The first-order criteria in pure JAX, on the same sparse plan, for `hlik.criterion`.

Every function takes its index arrays and data as an argument, so none is compiled in.
"""
