"""Run the coverage study: python -m case_studies.coverage"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

from case_studies._command import save
from case_studies.coverage.cases import CASES
from case_studies.coverage.methods import SCHEMES
from case_studies.coverage.study import PARTS, QUICK_SETTINGS, SETS, SETTINGS, run
from case_studies.coverage.tables import TABLES, picture


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m case_studies.coverage", description="How often 90 % intervals hold the truth."
    )
    parser.add_argument("--out", type=Path, default=Path("results/coverage"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="by default, all")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    parser.add_argument("--quick", action="store_true", help="coverage alone, for two settings")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.workers < 1:
        parser.error(f"--workers must be at least 1, but is {options.workers}.")

    options.out.mkdir(parents=True, exist_ok=True)
    chosen = [each for each in SETTINGS if each.scheme_name in options.schemes]
    chosen = [each for each in chosen if each.case_name in options.cases]
    if not chosen:
        parser.error("None of these schemes is run on these cases.")
    settings, sets = (QUICK_SETTINGS, 200) if options.quick else (chosen, SETS)
    parts = options.parts or (PARTS[:1] if options.quick else PARTS)
    several = options.workers > 1
    pool = ProcessPoolExecutor(options.workers, get_context("spawn")) if several else nullcontext()
    with pool as executor:
        results = run(parts, settings=settings, sets=sets, seed=options.seed, executor=executor)
    for part, found in results.items():
        found.to_csv(options.out / f"{part}.csv", index=False, float_format="%.3g")
        text = TABLES[part](found)
        (options.out / f"{part}.md").write_text(text, encoding="utf-8")
        print(text)
    if "coverage" in results:
        save(options.out, figures={"coverage": picture(results["coverage"])})
    print(f"The tables are in {options.out}.")


if __name__ == "__main__":
    main()
