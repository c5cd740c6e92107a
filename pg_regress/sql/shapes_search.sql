-- The join search: many tables, GEQO, loose relations and parallel plans.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

CREATE TABLE links (id int PRIMARY KEY REFERENCES users, next int REFERENCES links);
INSERT INTO links SELECT i, i FROM generate_series(1, 100) i;
ANALYZE links;
CALL build();

-- Joins n tables. The rows are always those of the staff's posts.
CREATE FUNCTION wide(n int, kind text DEFAULT 'JOIN') RETURNS text LANGUAGE sql AS $$
    SELECT 'SELECT * FROM posts p JOIN users u ON u.id = p.user_id AND u.is_staff JOIN links l3 ON l3.id = u.id '
        || string_agg(format('%s links l%s ON l%2$s.id = l%s.next', kind, i, i - 1), ' ')
    FROM generate_series(4, n) i
$$;
SELECT n, kind, ok FROM unnest(ARRAY[8, 20]) n, unnest('{JOIN, LEFT JOIN}'::text[]) kind, beats_stock(1.3, wide(n, kind));
SET join_collapse_limit = 20;
SELECT ok AS by_geqo FROM beats_stock(1.3, wide(20));

-- Up to 64 tables are estimated; beyond that, the query is still planned.
SET join_collapse_limit = 2;
SELECT kind, ok FROM unnest('{JOIN, LEFT JOIN}'::text[]) kind, beats_stock(1.3, wide(64, kind));
SELECT n, ok FROM unnest(ARRAY[65, 128, 129]) n, no_worse(wide(n));
RESET join_collapse_limit;

-- The estimate does not depend on the search.
CREATE TABLE queries (query text);
INSERT INTO queries SELECT statement FROM variants('SELECT FROM users u %s', $$
    JOIN posts p ON p.user_id = u.id JOIN comments c ON c.post_id = p.id JOIN badges b ON b.user_id = u.id
    LEFT JOIN posts p ON p.user_id = u.id LEFT JOIN comments c ON c.post_id = p.id WHERE u.is_staff
    JOIN posts p ON p.user_id = u.id WHERE EXISTS (SELECT FROM badges b WHERE b.user_id = u.id)
    JOIN badges b ON b.user_id = u.id CROSS JOIN generate_series(1, 2) g CROSS JOIN (VALUES (1), (2)) v
    JOIN badges b ON b.user_id = u.id, users v JOIN badges c ON c.user_id = v.id WHERE v.is_staff
$$);
CREATE TABLE exhaustive AS SELECT query, estimate(query) FROM queries;
SET geqo_threshold = 2;
SELECT q_error(estimate(query), estimate) < 1.1 AS same_by_geqo FROM exhaustive;
RESET geqo_threshold;
SET join_collapse_limit = 1;
SELECT q_error(estimate(query), estimate) < 1.1 AS same_as_written FROM exhaustive;
RESET join_collapse_limit;

-- Joins that have few legal orders, or no clause for some step.
CREATE FUNCTION rows_with_tkhist(query text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    result bigint;
BEGIN
    EXECUTE format('SELECT count(*) FROM (%s) q', query) INTO result;
    RETURN result;
END $$;
SELECT rows_with_tkhist(statement) = true_rows(statement) AS same_rows, variant
FROM variants('SELECT FROM users u JOIN badges b ON b.user_id = u.id AND u.id < 3 %s', $$
    , LATERAL generate_series(1, b.class) g, LATERAL generate_series(1, g + u.id) h
    LEFT JOIN LATERAL (SELECT p.id, b.class FROM posts p WHERE p.user_id = u.id AND p.is_pinned) p ON true
    LEFT JOIN (badges x CROSS JOIN generate_series(1, 2) g) ON x.user_id = u.id
    FULL JOIN (badges x JOIN users y ON y.id = x.user_id AND y.is_staff) ON true
    , users x, users y WHERE x.id < 4 AND y.id < 4 AND x.id + y.id = u.id
    WHERE (u.id, b.class) IN (SELECT x.id, y.id FROM users x, users y WHERE x.id < 9 AND y.id < 9)
$$);

-- A LATERAL function is joined only to what it reads. A chain of five has 10 joins, and 5 more with the function.
-- The counters take the function's scan for one more.
CREATE FUNCTION joins_formed() RETURNS numeric LANGUAGE sql
RETURN (SELECT sum(count) FROM tkhist_counters WHERE counter = 'joins served' OR counter = 'declined' AND reason = 'no state');
CREATE FUNCTION joins_to_plan(query text) RETURNS numeric LANGUAGE plpgsql AS $$
DECLARE
    before numeric := joins_formed();
BEGIN
    PERFORM plan(query);
    RETURN joins_formed() - before;
END $$;
\set chain 'links a JOIN links b ON b.id = a.next JOIN links c ON c.id = b.next JOIN links d ON d.id = c.next JOIN links e ON e.id = d.next'
SELECT joins_to_plan('SELECT e.next FROM ' || :'chain') AS plain,
       joins_to_plan('SELECT e.next FROM ' || :'chain' || ', generate_series(1, a.id)') - 1 AS with_function;

-- Parallel plans.
SET max_parallel_workers_per_gather = 2;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET enable_nestloop = off;
\set query 'SELECT FROM posts p JOIN comments c ON c.post_id = p.id WHERE p.is_pinned'
SELECT ok FROM beats_stock(1.3, :'query');
SELECT p ->> 'Node Type' AS top, (p ->> 'Plan Rows')::float8 / (p #>> '{Plans,0,Plan Rows}')::float8 BETWEEN 1.6 AND 2.5 AS is_shared
FROM plan(:'query') p;

\set ECHO none
\i pg_regress/include/cleanup.sql
