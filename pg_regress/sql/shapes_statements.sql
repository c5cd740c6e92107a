-- RETURNING, partitionwise joins, and joins that end a part of the search.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

CREATE TABLE carts (id int PRIMARY KEY, kind int) PARTITION BY RANGE (id);
CREATE TABLE carts_old PARTITION OF carts FOR VALUES FROM (1) TO (6000);
CREATE TABLE carts_new PARTITION OF carts DEFAULT;
CREATE TABLE picks (id int, cart_id int REFERENCES carts, is_sent boolean) PARTITION BY RANGE (cart_id);
CREATE TABLE picks_old PARTITION OF picks FOR VALUES FROM (1) TO (6000);
CREATE TABLE picks_new PARTITION OF picks DEFAULT;
INSERT INTO carts SELECT i, i % 50 FROM generate_series(1, 6002) i;
INSERT INTO picks SELECT i, 1 + i % 6002, false FROM generate_series(1, 24008) i;
CREATE TABLE notes (id int PRIMARY KEY, cart_id int REFERENCES carts, is_read boolean);
INSERT INTO notes SELECT i, 1 + i % 6000, false FROM generate_series(1, 24000) i;
ANALYZE carts, picks, notes;
CALL build();

-- The last partitions have 3 of the 6,002 carts.
SET enable_partitionwise_join = on;
SELECT ok FROM within(1.5, $$
    SELECT FROM (SELECT rank() OVER (PARTITION BY cart_id ORDER BY kind + p.id) FROM carts c JOIN picks p ON cart_id = c.id) _
    WHERE rank <= 1 $$);
RESET enable_partitionwise_join;

-- A join that is not the level's last is gathered, as PostgreSQL does.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET min_parallel_table_scan_size = 0;
\set query 'SELECT FROM (SELECT n.id FROM notes n JOIN carts c ON c.id = n.cart_id WHERE kind = 7) j FULL JOIN carts_new o USING (id)'
SELECT node -> 'Plans' -> 0 ->> 'Node Type' ~ 'Join|Loop' AS gathers_the_join
FROM nodes(plan(:'query')) node WHERE node ->> 'Node Type' ~ 'Gather';
SET max_parallel_workers_per_gather = 0;

-- The result of a statement that writes is its RETURNING list, not the one value that it sets.
SELECT variant, estimate(statement) BETWEEN 6000 AND 24000 AS is_near_12000
FROM variants('WITH done AS (UPDATE notes SET is_read = true WHERE id % 2 = 0 RETURNING id) %s', $$
    SELECT FROM done a JOIN done b USING (id)
    SELECT FROM done GROUP BY id
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
