"""The checks: how far would exact time stepping, or an exact mesh, move the posterior?"""
