-- Work that is done once for each key, and look-ups in a table that is in memory.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

CREATE TABLE depots (id int PRIMARY KEY, is_small boolean);
CREATE TABLE parts (id int PRIMARY KEY, shelf int);
CREATE TABLE picks (depot_id int REFERENCES depots, part_id int REFERENCES parts, day int, note text);
INSERT INTO depots SELECT i, i <= 5 FROM generate_series(1, 100) i;
INSERT INTO parts SELECT i, i % 250 FROM generate_series(1, 5000) i;
-- The small depots pick only 20 parts.
INSERT INTO picks
SELECT 1 + i % 100, CASE WHEN i % 100 < 5 THEN 1 + floor(20 * noise(i, 1)) ELSE 21 + floor(4980 * noise(i, 1)) END,
       i / 600, repeat('x', 100)
FROM generate_series(1, 60000) i;
CREATE INDEX ON picks (part_id);
VACUUM ANALYZE depots, parts, picks;
CALL build();

SELECT * FROM work_within(0.3, $$
    SELECT total FROM %s, LATERAL (SELECT sum(day) total FROM picks o WHERE o.part_id = p.part_id) o $$, $$
    picks p JOIN depots d ON d.id = depot_id AND is_small AND day < 30
$$);

-- The inner side of a semi join, made unique.
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SELECT q_error((node ->> 'Plan Rows')::float8, 20) < 2 AS knows_the_keys
FROM nodes(plan($$SELECT FROM parts WHERE id IN (SELECT part_id FROM picks JOIN depots d ON d.id = depot_id WHERE is_small)$$)) node
WHERE node ->> 'Node Type' IN ('Aggregate', 'Unique');
RESET enable_hashjoin;
RESET enable_mergejoin;

-- Both sides expect the same look-ups, but only tkhist is sure of their number, and takes a small table to be cached.
\set shelves 'SELECT note FROM parts JOIN picks p ON part_id = id WHERE shelf BETWEEN 100 AND 103'
SELECT stock_scan('p', :'shelves') ->> 'Node Type' = 'Seq Scan' AS stock_scans,
       scan('p', :'shelves') ->> 'Node Type' = 'Seq Scan' AS tkhist_scans;
SET effective_cache_size = '16MB';
SELECT scan('p', :'shelves') ->> 'Node Type' = 'Seq Scan' AS tkhist_scans;
RESET effective_cache_size;

\set ECHO none
\i pg_regress/include/cleanup.sql
