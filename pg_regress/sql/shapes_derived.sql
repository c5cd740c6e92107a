-- Subqueries, CTEs, unions and lists tell the level above them about their rows.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

CREATE VIEW writings AS SELECT 'post' AS kind, user_id, score FROM posts UNION ALL SELECT 'comment', user_id, score FROM comments;
CREATE VIEW totals AS
SELECT 'post' AS kind, user_id, sum(score) FROM posts GROUP BY 2 UNION ALL SELECT 'comment', user_id, sum(score) FROM comments GROUP BY 2;
CALL build();
CREATE TEMP TABLE busiest AS SELECT generate_series(1, 4) AS id;
ANALYZE busiest;

SELECT * FROM beats_stock(2, '%s', $$
    SELECT FROM writings w JOIN users u ON u.id = w.user_id WHERE is_staff
    WITH t AS MATERIALIZED (TABLE totals) SELECT FROM t WHERE kind = 'post'
    WITH t AS MATERIALIZED (TABLE totals) SELECT DISTINCT user_id FROM t
    WITH staff AS MATERIALIZED (SELECT id FROM users WHERE is_staff) SELECT FROM staff s JOIN comments c ON c.user_id = s.id
    SELECT FROM comments c JOIN (SELECT user_id, max(id) AS id FROM comments GROUP BY 1) latest USING (user_id, id)
$$);

-- Lists in the query or the session.
SELECT * FROM beats_stock(1.5, 'SELECT FROM comments c JOIN %s ON c.user_id = list.id', $$
    (VALUES (1), (2), (3)) list (id)
    (VALUES (1901), (1902), (1903), (1904), (1905), (1906)) list (id)
    unnest('{1, 2, 3}'::int[]) list (id)
    (SELECT unnest('{1, 2, 3}'::int[])) list (id)
    generate_series(1, 5) list (id)
    busiest list
$$);
SET plan_cache_mode = force_custom_plan;
PREPARE bound (int[]) AS SELECT FROM comments c JOIN unnest($1) list (id) ON c.user_id = list.id;
SELECT q_error(estimate($$ EXECUTE bound('{1, 2}') $$), count(*)) < 1.5 AS ok FROM comments WHERE user_id IN (1, 2);

\set ECHO none
\i pg_regress/include/cleanup.sql
