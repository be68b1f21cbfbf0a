"""Where the engine's arrays live: in NumPy on the host, or on JAX's devices.

The engine is written once, in NumPy's own words and a few primitives. Whatever it computes from a
point x lives where x does. A new array joins it by NumPy's `like=x`, and `host` fetches a result.
"""
