-- Functions that judge estimates. A test includes this file, works in the schema "test", and ends
-- with cleanup.sql.
--
-- A judge takes a query with a %s, and text with one replacement on each line. It says t for each
-- that passes, and gives the figures only for those that fail, since they vary between servers.
\pset format unaligned
\pset fieldsep ' | '
SET client_min_messages = warning;
CREATE SCHEMA checks;
CREATE SCHEMA test;
GRANT USAGE ON SCHEMA checks, test TO PUBLIC;
SET search_path = test, checks, public;
SET max_parallel_workers_per_gather = 0;
SET jit = off;
-- A busy machine must not change what is estimated.
SET tkhist.filter_time_limit = '60s';

-- A number from 0 to 1 that looks random, and is the same on every server.
CREATE FUNCTION checks.noise(i bigint, salt bigint) RETURNS float8 LANGUAGE sql IMMUTABLE
RETURN (hashint8extended(i, salt) & 16777215)::float8 / 16777216;

-- A number from 1 to n; the first hundredth of them has about a third of the draws.
CREATE FUNCTION checks.skewed(i bigint, salt bigint, n int) RETURNS int LANGUAGE sql IMMUTABLE
RETURN 1 + floor(n * checks.noise(i, salt) ^ 4)::int;

CREATE FUNCTION checks.plan(query text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    result json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO result;
    RETURN result -> 0 -> 'Plan';
END $$;

-- The rows that a query is expected to return, or a statement to change.
CREATE FUNCTION checks.estimate(query text) RETURNS float8 LANGUAGE sql AS $$
    SELECT (CASE p ->> 'Node Type' WHEN 'ModifyTable' THEN p -> 'Plans' -> 0 ELSE p END ->> 'Plan Rows')::float8
    FROM checks.plan(query) p
$$;

CREATE FUNCTION checks.stock_estimate(query text) RETURNS float8 LANGUAGE sql SET tkhist.enabled = off
RETURN checks.estimate(query);

-- Runs the statement, and undoes what it changed.
CREATE FUNCTION checks.true_rows(query text) RETURNS float8 LANGUAGE plpgsql SET tkhist.enabled = off AS $$
DECLARE
    result bigint;
BEGIN
    EXECUTE query;
    GET DIAGNOSTICS result = ROW_COUNT;
    RAISE SQLSTATE 'UNDO0';
EXCEPTION WHEN SQLSTATE 'UNDO0' THEN
    RETURN result;
END $$;

CREATE FUNCTION checks.q_error(estimate float8, truth float8) RETURNS float8 LANGUAGE sql IMMUTABLE
RETURN greatest(greatest(estimate, 1) / greatest(truth, 1), greatest(truth, 1) / greatest(estimate, 1));

CREATE FUNCTION checks.q_error(query text) RETURNS float8 LANGUAGE sql
RETURN checks.q_error(checks.estimate(query), checks.true_rows(query));

CREATE FUNCTION checks.variants(query text, lines text) RETURNS TABLE (variant text, statement text) LANGUAGE sql AS $$
    SELECT trim(line), replace(query, '%s', trim(line)) FROM string_to_table(lines, E'\n') line WHERE trim(line) <> ''
$$;

-- All estimates come first: a change that was undone still makes its table larger.
CREATE FUNCTION checks.measure(query text, lines text)
RETURNS TABLE (variant text, ours float8, stock float8, figures text) LANGUAGE plpgsql AS $$
DECLARE
    with_tkhist float8[] := ARRAY(SELECT checks.estimate(statement) FROM checks.variants(query, lines));
    without float8[] := ARRAY(SELECT checks.stock_estimate(statement) FROM checks.variants(query, lines));
BEGIN
    RETURN QUERY
    SELECT v.variant, checks.q_error(with_tkhist[n], truth), checks.q_error(without[n], truth),
           format('FAILED: tkhist %s, stock %s, true %s', with_tkhist[n], without[n], truth)
    FROM checks.variants(query, lines) WITH ORDINALITY v (variant, statement, n), checks.true_rows(statement) truth;
END $$;

-- The q-error is at most the bound.
CREATE FUNCTION checks.within(bound float8, query text, lines text DEFAULT '-')
RETURNS TABLE (ok text, variant text) LANGUAGE sql AS $$
    SELECT CASE WHEN ours <= bound THEN 't' ELSE figures END, variant FROM checks.measure(query, lines)
$$;

-- The q-error is at most the bound, and PostgreSQL's own is not.
CREATE FUNCTION checks.beats_stock(bound float8, query text, lines text DEFAULT '-')
RETURNS TABLE (ok text, variant text) LANGUAGE sql AS $$
    SELECT CASE WHEN ours <= bound AND stock > bound THEN 't' ELSE figures END, variant
    FROM checks.measure(query, lines)
$$;

-- The q-error is at most PostgreSQL's own, give or take the noise of a sample.
CREATE FUNCTION checks.no_worse(query text, lines text DEFAULT '-')
RETURNS TABLE (ok text, variant text) LANGUAGE sql AS $$
    SELECT CASE WHEN ours <= 1.25 * stock THEN 't' ELSE figures END, variant FROM checks.measure(query, lines)
$$;

-- The estimate is PostgreSQL's own. The query is not run.
CREATE FUNCTION checks.as_stock(query text, lines text DEFAULT '-')
RETURNS TABLE (ok text, variant text) LANGUAGE sql AS $$
    SELECT CASE WHEN abs(ours - stock) <= 1 THEN 't' ELSE format('FAILED: tkhist %s, stock %s', ours, stock) END, variant
    FROM checks.variants(query, lines), checks.estimate(statement) ours, checks.stock_estimate(statement) stock
$$;

-- Builds with so small a sample that the larger tables are not kept whole.
CREATE PROCEDURE checks.build(schema text DEFAULT 'test') LANGUAGE sql
AS $$ SELECT tkhist_build(schema, sample_rows => 6000) $$;
RESET client_min_messages;
