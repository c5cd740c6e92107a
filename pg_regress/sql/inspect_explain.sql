-- The plans are pinned, so that every version prints the same.
CREATE SCHEMA why;
SET search_path = why, public;
SET max_parallel_workers_per_gather = 0;
SET enable_mergejoin = off;
SET enable_nestloop = off;

-- Customer 1 has half of the orders and of the tickets, and is the only vip.
CREATE TABLE customers (id int PRIMARY KEY, tier text);
CREATE TABLE orders (id serial PRIMARY KEY, customer_id int REFERENCES customers, total int);
CREATE TABLE tickets (customer_id int REFERENCES customers, year int) PARTITION BY LIST (year);
CREATE TABLE tickets_1 PARTITION OF tickets FOR VALUES IN (1);
CREATE TABLE tickets_2 PARTITION OF tickets FOR VALUES IN (2);
INSERT INTO customers SELECT i, CASE i WHEN 1 THEN 'vip' ELSE 'plain' END FROM generate_series(1, 100) i;
INSERT INTO orders (customer_id, total)
SELECT CASE WHEN i <= 1000 THEN 1 ELSE i % 100 + 1 END, i % 10 FROM generate_series(1, 2000) i;
INSERT INTO tickets SELECT CASE WHEN i <= 200 THEN 1 ELSE i % 100 + 1 END, i % 2 + 1 FROM generate_series(1, 400) i;
ANALYZE customers, orders, tickets;
SELECT tkhist_build('why') IS NOT NULL AS built;
CREATE TABLE later AS SELECT generate_series(1, 10) AS id;
ANALYZE later;

\set vip 'SELECT 1 FROM customers c JOIN orders o ON o.customer_id = c.id WHERE tier = ''vip'''
SELECT * FROM tkhist_explain(:'vip');
SELECT * FROM tkhist_explain(:'vip', "analyze" => true);
SET tkhist.enabled = off;
SELECT node, postgres_rows, tkhist_rows, reason FROM tkhist_explain(:'vip');
RESET tkhist.enabled;

-- Sorted, since the sides of a join are the planner's choice.
CREATE FUNCTION seen(query text)
RETURNS TABLE (relations text, postgres float8, tkhist float8, truth float8, reason text, note text)
LANGUAGE sql AS $$
    SELECT relations, postgres_rows, tkhist_rows, true_rows, reason, note FROM tkhist_explain(query, true) ORDER BY 1, 4
$$;

-- Reasons.
SELECT * FROM seen('SELECT 1 FROM later l JOIN orders o ON o.customer_id = l.id WHERE o.total < 20 + random()');
SET tkhist.probe_pages = 0;
SELECT * FROM seen('SELECT 1 FROM customers c JOIN orders o ON o.total + 0 * o.id = c.id, generate_series(1, 1) g');
RESET tkhist.probe_pages;

-- Partitions: all of them, and one, whose Append the planner removes.
SELECT * FROM seen('SELECT 1 FROM customers c JOIN tickets t ON t.customer_id = c.id WHERE tier = ''vip''');
SELECT * FROM seen('SELECT 1 FROM customers c JOIN tickets t ON t.customer_id = c.id WHERE year = 2');

-- Query levels: a CTE, a subquery without a scan node of its own, and a correlated subplan.
SELECT * FROM seen('WITH v AS MATERIALIZED (' || :'vip' || ') SELECT * FROM v');
SELECT * FROM seen('SELECT count(*) FROM customers c
    JOIN (SELECT customer_id FROM orders o JOIN later l ON l.id = o.id OFFSET 0) s ON s.customer_id = c.id');
SELECT * FROM seen('SELECT (SELECT count(*) FROM orders o WHERE o.customer_id = l.id) FROM later l');

-- Outer joins, one of them with a side that is proved empty.
SELECT * FROM seen('SELECT o.id FROM customers c LEFT JOIN orders o ON o.customer_id = c.id AND o.total = 3');
SELECT * FROM seen('SELECT o.id FROM customers c LEFT JOIN orders o ON o.customer_id = c.id AND false');

-- No q-error for a node that did not produce its whole relation. A limit that is not reached is no obstacle.
SELECT node, true_rows, tkhist_q_error, note FROM tkhist_explain(:'vip' || ' LIMIT 5', true);
SELECT node, true_rows, tkhist_q_error, note FROM tkhist_explain(:'vip' || ' LIMIT 5000', true);
SELECT node, true_rows, tkhist_q_error, note FROM tkhist_explain(:'vip' || ' LIMIT 0', true);
SET enable_hashjoin = off;
SET enable_nestloop = on;
SET enable_material = off;
SET enable_memoize = off;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SELECT * FROM seen('SELECT o.total FROM later l JOIN orders o ON o.id = l.id');
RESET enable_hashjoin;
RESET enable_seqscan;
SET enable_nestloop = off;

-- A parallel plan shows whole relations, not each worker's share.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT node, tkhist_rows, true_rows FROM tkhist_explain(:'vip', true) WHERE relations LIKE '%orders%';
SET max_parallel_workers_per_gather = 0;

-- No side effects.
SELECT relations, true_rows FROM tkhist_explain('DELETE FROM orders WHERE total = 3', true);
SELECT count(*) FROM orders;
SELECT * FROM tkhist_explain('INSERT INTO orders (customer_id) SELECT id FROM customers', true);
SELECT * FROM tkhist_explain('SELECT (SELECT setval(''orders_id_seq'', 1))', true);
SELECT relations FROM tkhist_explain('INSERT INTO orders (customer_id) SELECT id FROM customers');
SELECT last_value FROM orders_id_seq;
BEGIN;
INSERT INTO later VALUES (11);
SELECT true_rows FROM tkhist_explain('SELECT * FROM later', true);
SELECT count(*) > 0 AS planned FROM tkhist_explain(:'vip');
SELECT count(*) AS locks_kept FROM pg_locks WHERE relation = 'orders'::regclass AND pid = pg_backend_pid();
ROLLBACK;

-- Bad input, and errors of the query itself.
SELECT * FROM tkhist_explain(NULL);
SELECT * FROM tkhist_explain('SELECT 1', analyze => true);
SELECT * FROM tkhist_explain('');
SELECT * FROM tkhist_explain('SELECT 1; SELECT 2');
SELECT * FROM tkhist_explain('DROP TABLE later');
SELECT * FROM tkhist_explain('SELECT 1 INTO copied', true);
SELECT * FROM tkhist_explain('SELECT missing FROM orders');
SELECT * FROM tkhist_explain('SELECT 1 / total FROM orders', true);
SELECT * FROM tkhist_explain('SELECT 1', true);

-- Dominant paths never run the query.
\set star 'SELECT 1 / (o.total - o.total) FROM customers c JOIN orders o ON o.customer_id = c.id JOIN tickets t ON t.customer_id = c.id'
SELECT join_columns, key, round(share::numeric, 4) AS share, estimated_rows FROM tkhist_dominant_paths(:'star', 1);
SELECT count(*) FROM tkhist_dominant_paths(:'star');
SELECT count(*) AS vip_paths FROM tkhist_dominant_paths(:'star' || ' WHERE tier = ''plain''') WHERE key = '1';
SELECT * FROM tkhist_dominant_paths('SELECT * FROM orders');
SELECT * FROM tkhist_dominant_paths(:'star', 0);

SELECT tkhist_drop('why') IS NOT NULL AS dropped;
SET client_min_messages = warning;
DROP SCHEMA why CASCADE;
