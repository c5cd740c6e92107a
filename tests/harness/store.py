"""Changing what tkhist stores, for tests that damage it or put back a recorded copy."""

NAMES = ["stored_builds", "members", "state", "stored_choices", "changes", "attempts"]


def writing(script: str) -> str:
    """SQL cannot change a materialized view, so around `script` these pass for tables."""
    stores = f"relnamespace = 'tkhist_internal'::regnamespace AND relname = ANY ('{{{','.join(NAMES)}}}')"
    return f"""
        BEGIN;
        UPDATE pg_class SET relkind = 'r', relhasrules = false WHERE {stores};
{script};
        UPDATE pg_class SET relkind = 'm', relhasrules = true WHERE {stores};
        COMMIT;"""
