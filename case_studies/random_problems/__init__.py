"""Random small problems, solved beside SciPy: is any result wrong without a word?"""
