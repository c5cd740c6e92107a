-- A hash aggregate is costed for the groups that it will have.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

-- A route has one origin, one destination and one carrier. PostgreSQL multiplies their numbers.
CREATE TABLE parcels (origin uuid, destination text, carrier bigint, grams numeric, label uuid);
INSERT INTO parcels
SELECT md5('o' || i % 90)::uuid, repeat(md5('d' || i % 90), 2), i % 90 * 1000003, i % 977, md5(i::text)::uuid
FROM generate_series(1, 30000) i;
VACUUM ANALYZE parcels;
CALL build();
SET work_mem = '256kB';
SET hash_mem_multiplier = 1;
SET enable_sort = off;

CREATE FUNCTION checks.roomy_plan(query text) RETURNS jsonb LANGUAGE sql SET work_mem = '1GB' RETURN plan(query);
CREATE FUNCTION checks.spill(tight jsonb, roomy jsonb) RETURNS text LANGUAGE sql
RETURN CASE WHEN (tight -> 'Total Cost')::float8 > 1.05 * (roomy -> 'Total Cost')::float8 THEN 'charged' ELSE 'none' END;
CREATE FUNCTION checks.stock_spill(query text) RETURNS text LANGUAGE sql SET tkhist.enabled = off
RETURN spill(plan(query), roomy_plan(query));

-- The last one does spill.
SELECT truth AS true_rows, verdict(1.5, statement, truth), plan(statement) ->> 'Strategy' AS strategy,
       stock_spill(statement), spill(plan(statement), roomy_plan(statement)), variant
FROM variants('SELECT %s', $$
    sum(grams), max(grams) FROM parcels GROUP BY origin, destination, carrier
    avg(grams) FROM parcels WHERE carrier > 30000000 GROUP BY origin, destination
    DISTINCT origin, destination, carrier FROM parcels
    sum(grams) FROM parcels GROUP BY label
$$), true_rows(statement) truth;

-- An index that gives the order is then no bargain.
RESET enable_sort;
SET random_page_cost = 1.1;
CREATE INDEX ON parcels (origin, destination, carrier);
\set routes 'SELECT sum(grams), max(grams) FROM parcels GROUP BY origin, destination, carrier'
SELECT stock_plan(:'routes') ->> 'Strategy' AS stock, plan(:'routes') ->> 'Strategy' AS ours;

\set ECHO none
\i pg_regress/include/cleanup.sql
