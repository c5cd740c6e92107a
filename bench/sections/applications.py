"""The application cases: estimates, and times against stock and against the best known plan."""

from bench.cases import KINDS, Result, find_cases, judge
from bench.options import Bench
from bench.report import heading, row


def cases(bench: Bench) -> None:
    found = find_cases(bench.args.data, bench.args.match) if bench.args.data else []
    if not found:
        row("cases: skipped, the data has none")
        return
    heading("application cases, in rows or ms", "kind", "goal", "stock", "tkhist", "verdict")
    results: list[Result] = []
    for case in found:
        for result in judge(bench.cluster, case):
            row(result.check.name, result.check.kind, result.goal, result.stock, result.ours, result.verdict)
            results.append(result)

    heading("application cases", "queries", "met", "missed", "WORSE")
    for kind in KINDS:
        verdicts = [result.verdict for result in results if result.check.kind == kind]
        row(kind, len(verdicts), *map(verdicts.count, ("met", "missed", "WORSE")))
