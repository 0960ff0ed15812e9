"""The step check: how far would an exact solver move the posterior?"""
