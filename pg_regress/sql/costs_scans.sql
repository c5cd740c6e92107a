-- Access paths are chosen and costed by the corrected rows.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

-- Doors are locked exactly when they are shut, but for a few.
CREATE TABLE doors (id int PRIMARY KEY, is_shut boolean, is_locked boolean, wing int, hall int, plate char(100));
INSERT INTO doors
SELECT i, is_shut, is_shut AND i % 1500 > 0, i * 7 % 30, i * 7 % 30, ''
FROM generate_series(1, 30000) i, LATERAL (SELECT noise(i, 1) < 0.5) _ (is_shut);
CREATE INDEX ON doors (is_shut, is_locked);
CREATE INDEX ON doors (wing, hall);
VACUUM ANALYZE doors;
CALL build();

-- Far fewer rows than PostgreSQL expects.
\set ajar 'SELECT plate FROM doors WHERE (is_shut AND NOT is_locked) OR (is_locked AND NOT is_shut)'
SELECT stock_scan('doors', :'ajar') ->> 'Node Type' AS stock, scan('doors', :'ajar') ->> 'Node Type' AS ours;
SELECT ok FROM work_within(0.01, :'ajar');

-- Far more, which makes the scan dearer.
\set wing 'SELECT plate FROM doors WHERE wing = 3 AND hall = 3'
SELECT (plan(:'wing') -> 'Total Cost')::float8 > 3 * (stock_plan(:'wing') -> 'Total Cost')::float8 AS is_dearer;

-- Workers are worth starting only if they hand on few rows.
SET max_parallel_workers_per_gather = 2;
SET min_parallel_table_scan_size = 0;
SET parallel_setup_cost = 0;
SET enable_indexscan = off;
SET enable_bitmapscan = off;
SELECT stock_plan(:'ajar') ->> 'Node Type' AS stock, plan(:'ajar') ->> 'Node Type' AS ours;

\set ECHO none
\i pg_regress/include/cleanup.sql
