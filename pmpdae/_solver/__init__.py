"""The kernels, driven from Python: single solves, ensembles and calibration."""
