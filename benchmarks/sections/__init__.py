"""One module for each section of the results: `measure(quick)` returns its Markdown."""
