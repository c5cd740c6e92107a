-- Functions that judge plans. A test includes this file after checks.sql.
CREATE FUNCTION checks.nodes(plan jsonb) RETURNS SETOF jsonb LANGUAGE sql IMMUTABLE
AS $$ SELECT jsonb_path_query(plan, 'strict $.** ? (exists (@."Node Type"))') $$;

-- The rows that all nodes handle when the query runs. Unlike time, it is the same in every run.
CREATE FUNCTION checks.work(query text) RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE
    result json;
BEGIN
    EXECUTE 'EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) ' || query INTO result;
    RETURN sum(greatest(rows, 1) * (node ->> 'Actual Loops')::float8)
    FROM checks.nodes(result::jsonb) node,
         LATERAL (SELECT sum(value::float8) FROM jsonb_each_text(node) WHERE key ~ '^(Actual Rows|Rows Removed)') _ (rows);
END $$;

CREATE FUNCTION checks.stock_work(query text) RETURNS float8 LANGUAGE sql SET tkhist.enabled = off
RETURN checks.work(query);

-- The plan does at most this share of the work of PostgreSQL's own.
CREATE FUNCTION checks.work_within(share float8, query text, lines text DEFAULT '-')
RETURNS TABLE (ok text, variant text) LANGUAGE sql AS $$
    SELECT CASE WHEN ours <= share * stock THEN 't' ELSE format('FAILED: tkhist %s, stock %s', ours, stock) END, variant
    FROM checks.variants(query, lines), checks.work(statement) ours, checks.stock_work(statement) stock
$$;

-- The one node of the plan that scans the table with this alias.
CREATE FUNCTION checks.scan(alias text, query text) RETURNS jsonb LANGUAGE sql
RETURN (SELECT node FROM checks.nodes(checks.plan(query)) node WHERE node ->> 'Alias' = alias);

CREATE FUNCTION checks.stock_plan(query text) RETURNS jsonb LANGUAGE sql SET tkhist.enabled = off
RETURN checks.plan(query);

CREATE FUNCTION checks.stock_scan(alias text, query text) RETURNS jsonb LANGUAGE sql SET tkhist.enabled = off
RETURN checks.scan(alias, query);

-- The evidence that decided the topmost scan or join, and the probes made for the whole query.
CREATE FUNCTION checks.evidence(query text) RETURNS text LANGUAGE sql
AS $$ SELECT evidence FROM tkhist_explain(query) LIMIT 1 $$;

CREATE FUNCTION checks.probes(query text) RETURNS numeric LANGUAGE sql
AS $$ SELECT sum(probes) FROM tkhist_explain(query) $$;
