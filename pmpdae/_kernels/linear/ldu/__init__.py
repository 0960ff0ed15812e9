"""Sparse L D U factors with pivots in a fixed order, real or complex: the solver for meshes.

A pattern is analysed once, in Python. Each factorisation then only computes, in compiled code
without the GIL. The order of the pivots follows from the pattern alone, so a result cannot depend
on the values that came before. A probe tells whether that order was good for the present ones.

numbers       kernels for both real and complex numbers
quads         four numbers in a register
ordering      a fill-reducing order
symbolic      the pattern of the factors, in panels of four columns
analysis      all that follows from a pattern, and the memory of recent ones
elimination   the numbers of the factors
substitution  solves with them
solver        the interface, with the probe
"""
