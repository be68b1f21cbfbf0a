"""Exact derivatives of h: compiled kernels for terms, and the dense reference operator.

Arrays here and in later layers lead with a batch axis, so that many nearby points (the nodes
of a difference or a quadrature) share one pass.
"""
