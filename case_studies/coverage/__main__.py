"""Run the coverage study: python -m case_studies.coverage"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

from case_studies.coverage.methods import SCHEMES
from case_studies.coverage.study import PARTS, QUICK_SETTINGS, SETTINGS, run
from case_studies.coverage.tables import TABLES


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m case_studies.coverage", description="How often 90 % intervals hold the truth."
    )
    parser.add_argument("--out", type=Path, default=Path("results/coverage"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="by default, all")
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    parser.add_argument("--quick", action="store_true", help="two settings of heat, and no NUTS")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.workers < 1:
        parser.error(f"--workers must be at least 1, but is {options.workers}.")

    options.out.mkdir(parents=True, exist_ok=True)
    chosen = [each for each in SETTINGS if each.scheme_name in options.schemes]
    settings, sets = (QUICK_SETTINGS, 200) if options.quick else (chosen, 1000)
    parts = options.parts or (PARTS[:2] if options.quick else PARTS)
    several = options.workers > 1
    pool = ProcessPoolExecutor(options.workers, get_context("spawn")) if several else nullcontext()
    with pool as executor:
        results = run(parts, settings=settings, sets=sets, seed=options.seed, executor=executor)
    for part, found in results.items():
        found.to_csv(options.out / f"{part}.csv", index=False)
        text = TABLES[part](found)
        (options.out / f"{part}.md").write_text(text, encoding="utf-8")
        print(text)
    print(f"The tables are in {options.out}.")


if __name__ == "__main__":
    main()
