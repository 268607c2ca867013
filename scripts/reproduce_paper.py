"""Regenerate every table and figure of Wang and Delage, Planning and Learning in Average Risk-aware MDPs."""

import argparse
import time
from pathlib import Path

from paper import figures, tables
from paper.study import Study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="3 seeds and a tenth of the samples, in place of 100 and all"
    )
    parser.add_argument("--out", type=Path, default=Path("results/paper"), metavar="DIR", help="default: %(default)s")
    arguments = parser.parse_args()
    study = Study(arguments.out, seeds=3, share=0.1, n_jobs=1) if arguments.quick else Study(arguments.out)
    study.out.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    for make in (*tables.ALL, *figures.ALL):
        make(study)
    (study.out / "results.md").write_text("\n".join(study.report), encoding="utf-8")
    print(f"Wrote {study.out} in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
