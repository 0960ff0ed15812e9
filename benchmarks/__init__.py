"""The measurements of docs/performance.md. Run them with `python -m benchmarks`."""
