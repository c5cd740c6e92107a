"""What a build costs."""

from functools import partial

from bench import catalog
from bench.measure import interleave, seconds
from bench.options import Bench
from bench.report import MB, heading, row


def build(bench: Bench) -> None:
    heading("build", "ANALYZE s", "build s", "ratio", "tables MB", "state MB")
    for dataset in bench.datasets:
        with dataset.loaded(bench.cluster) as session:
            size = session.value(
                "SELECT sum(pg_table_size(oid))::float8 FROM pg_class"
                " WHERE relnamespace = 'public'::regnamespace AND relkind = 'r'"
            )
            analyze = partial(session.execute, f"ANALYZE {', '.join(catalog.tables(session))}")
            rebuild = partial(session.build, **dict(bench.args.build))
            stock, ours = interleave(bench.args.rounds, partial(seconds, analyze), partial(seconds, rebuild))
            row(dataset.name, stock, ours, ours / stock, size / MB, session.state_bytes() / MB)
