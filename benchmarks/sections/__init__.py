"""One module for each section of the page: `measure(quick)` returns its findings."""
