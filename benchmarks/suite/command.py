"""Times rua_jax against its peers, on the device that JAX finds.

It writes results.json, table.md and plots. The exit status is 1 if a case that it ran failed, and
2 for a bad command. A missed aim, or a peer that is not installed, is no failure.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.catalogue import CASES
from benchmarks.suite import comparison, records, running, table
from benchmarks.suite.processes import TaskError
from benchmarks.suite.records import Results, UsageError
from benchmarks.suite.selection import LEFT_OUT, Case, select

RESULTS, PREVIOUS = "results.json", "previous.json"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    names = f"by default every part but {LEFT_OUT}; `all` takes that too"
    parser.add_argument("names", nargs="*", metavar="PART_OR_CASE", help=names)
    out = f"by default %(default)s; an earlier {RESULTS} there becomes {PREVIOUS}"
    parser.add_argument("--out", type=Path, default="benchmark-results", metavar="DIR", help=out)
    parser.add_argument("--against", type=Path, metavar="EARLIER.json", help="show what changed")
    modes = parser.add_mutually_exclusive_group()
    for mode, meaning in (
        ("quick", "a few cheap cases that exercise the harness; the rest are only imported"),
        ("tiny", "each case at a small size and with few turns, to show that it works"),
    ):
        modes.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=meaning)
    actions = parser.add_mutually_exclusive_group()
    for action, meaning in (
        ("list", "show the parts and their cases"),
        ("redraw", f"run nothing: write the table and plots again from DIR/{RESULTS}"),
        (
            "update",
            f"run into DIR/{RESULTS}, which must be of this machine, and keep its other rows",
        ),
    ):
        actions.add_argument(f"--{action}", action="store_true", help=meaning)
    parser.set_defaults(mode="full")
    return parser


def _listing(cases: Sequence[Case]) -> str:
    def cells(case: Case) -> list[str]:
        sizes = "; ".join(f"{size:,}" for size in case.sizes)
        return [case.part, case.name, case.title, f"{sizes} {case.unit}", table.aim_text(case.aim)]

    return table.markdown(("Part", "Case", "Work", "Sizes", "Aim"), map(cells, cases)) + "\n"


def _starting_results(options: argparse.Namespace) -> Results:
    file = options.out / RESULTS
    kept = records.load(file) if options.update else None
    results = running.new_results(options.mode, CASES if options.mode == "quick" else ())
    if kept is not None and (unlike := comparison.differences(kept, results)):
        raise UsageError(f"This run cannot go into {file}. {' '.join(unlike)}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        if kept is None and file.exists():
            file.replace(options.out / PREVIOUS)
        records.save(kept or results, file)
    except OSError as error:
        raise UsageError(f"{file} cannot be written: {error.strerror}.") from None
    return kept or results


def _present(results: Results, earlier: Results | None, folder: Path) -> None:
    from benchmarks.suite import plots

    text = table.render(results)
    (folder / "table.md").write_text(text, encoding="utf-8")
    print(f"\n{text}", flush=True)
    if earlier is not None:
        print(comparison.compare(earlier, results), flush=True)
    plots.draw(results, folder)
    print(f"The results, the table and the plots are in {folder}.")


def _perform(options: argparse.Namespace) -> int:
    cases, file = select(CASES, options.names, options.mode), options.out / RESULTS
    if options.list:
        print(_listing(cases if options.names or options.mode == "quick" else CASES), end="")
        return 0
    earlier = records.load(options.against) if options.against else None
    if options.redraw:
        if options.names:
            raise UsageError("--redraw takes no part or case: it draws every row in --out.")
        _present(records.load(file), earlier, options.out)
        return 0
    results = _starting_results(options)
    if options.mode == "quick":
        print(f"{_listing(CASES)}\nAll {len(CASES)} cases import.\n", flush=True)
    running.run_cases(cases, results, file, [case.name for case in CASES])
    if options.mode == "quick" and earlier is None:
        # So that reading and comparing are exercised too.
        earlier = records.load(file)
    _present(results, earlier, options.out)
    ran = {case.name for case in cases}
    if failed := [row.name for row in results.rows if row.name in ran and row.measured is None]:
        print(f"Failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    try:
        return _perform(options)
    except UsageError as error:
        print(error, file=sys.stderr)
        return 2
    except TaskError as error:
        print(f"{error.output}\nThe suite could not start: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nStopped. The finished rows are saved: see --update and --redraw.", file=sys.stderr)
        return 130
