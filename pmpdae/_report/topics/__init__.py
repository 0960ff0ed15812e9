"""One module for each question: its answer for the top of the report, and its sections.

A section yields its blocks, and raises if it cannot go on.
"""
