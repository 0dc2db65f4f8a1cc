"""Inference for any family and any solver: the posterior, the likelihood and its maximum.

Read `posterior`, `objective`, `estimate` and `uncertainty`, in that order.
"""
