-- Inner joins: stars, chains, constants, cycles, and parts that tkhist does not know.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

CALL build();
SELECT * FROM beats_stock(1.3, 'SELECT FROM %s', $$
    users u JOIN posts p ON p.user_id = u.id WHERE u.is_staff
    users u JOIN posts p ON p.user_id = u.id JOIN badges b ON b.user_id = u.id
    users u JOIN posts p ON p.user_id = u.id JOIN comments c ON c.post_id = p.id WHERE u.is_staff
    posts p JOIN comments c ON c.post_id = p.id JOIN users u ON u.id = c.user_id WHERE p.is_pinned AND u.is_staff
    badges a JOIN badges b USING (user_id) WHERE a.class = 1 AND b.class = 1
    posts p JOIN badges b USING (user_id) WHERE b.class = 1
$$);

-- A constant key removes the join clause.
SELECT * FROM within(1.3, 'SELECT FROM users u JOIN posts p ON p.user_id = u.id %s', $$
    WHERE u.id = 1
    WHERE p.user_id IN (1, 2, 700)
    JOIN badges b ON b.user_id = u.id WHERE u.id = 2
    JOIN comments c ON c.post_id = p.id WHERE p.id = 1
    LEFT JOIN badges b ON b.user_id = u.id WHERE u.id = 2
    WHERE u.id = 2 AND EXISTS (SELECT FROM badges b WHERE b.user_id = u.id)
$$);

-- Cycles, and clauses beside the keys.
SELECT * FROM within(2, 'SELECT FROM posts p JOIN comments c ON c.post_id = p.id %s', $$
    AND c.user_id = p.user_id
    JOIN users u ON u.id = p.user_id AND u.id = c.user_id
    AND c.score > p.score WHERE p.is_pinned
    AND c.user_id <> p.user_id WHERE p.is_pinned
    AND (c.score < 30 OR p.score < 30) WHERE p.is_pinned
    AND c.score = p.score WHERE p.is_pinned
$$);
SELECT * FROM no_worse('SELECT FROM posts p JOIN comments c ON c.post_id = p.id %s', $$
    JOIN badges a ON a.user_id = p.user_id JOIN users b ON b.id = c.user_id AND b.id = a.user_id
$$);

-- Views, subqueries and CTEs.
CREATE VIEW staff AS SELECT * FROM users WHERE is_staff;
CREATE VIEW staff_posts AS SELECT p.* FROM staff u JOIN posts p ON p.user_id = u.id;
SELECT * FROM beats_stock(1.3, '%s', $$
    SELECT FROM staff u JOIN posts p ON p.user_id = u.id
    SELECT FROM staff_posts p JOIN comments c ON c.post_id = p.id
    SELECT FROM (SELECT id AS key, karma + 1 FROM staff) u JOIN posts p ON p.user_id = u.key
    SELECT FROM (SELECT * FROM staff_posts OFFSET 0) p
    WITH s AS (SELECT * FROM staff) SELECT FROM s JOIN posts p ON p.user_id = s.id
    WITH s AS MATERIALIZED (SELECT * FROM staff_posts) SELECT FROM s
    SELECT FROM staff_posts UNION ALL SELECT FROM staff_posts
    SELECT FROM staff u, LATERAL (SELECT * FROM posts p WHERE p.user_id = u.id) p
$$);

-- Larger joins build on the covered part.
CREATE TABLE countries AS SELECT DISTINCT country FROM users;
CREATE TABLE scores AS SELECT generate_series(0, 100) AS score;
ANALYZE countries, scores;
SELECT * FROM beats_stock(1.5, 'SELECT FROM staff u JOIN posts p ON p.user_id = u.id %s', $$
    JOIN countries USING (country)
    JOIN scores USING (score)
    LEFT JOIN scores USING (score)
    WHERE p.score IN (SELECT score FROM scores)
    JOIN scores s USING (score) JOIN comments c ON c.post_id = p.id
    CROSS JOIN countries
    CROSS JOIN generate_series(1, 3)
    JOIN (VALUES ('de'), ('fr'), ('jp'), ('us')) v (country) USING (country)
    JOIN (SELECT country, count(*) FROM users GROUP BY country) g USING (country)
    JOIN (SELECT user_id, count(*) FROM comments GROUP BY user_id) g ON g.user_id = u.id
    CROSS JOIN LATERAL (SELECT * FROM comments c WHERE c.user_id = u.id LIMIT 1) c
$$);
SELECT * FROM within(1.05, 'SELECT FROM posts JOIN comments USING (score)');
SELECT * FROM as_stock('SELECT FROM %s', $$
    countries a JOIN countries b USING (country)
    posts TABLESAMPLE SYSTEM (10) WHERE score < 50
$$);

-- Statements that write.
SELECT * FROM beats_stock(1.3, '%s', $$
    UPDATE posts p SET score = 0 FROM staff u WHERE p.user_id = u.id
    DELETE FROM comments c USING staff u WHERE c.user_id = u.id
    MERGE INTO comments c USING staff u ON c.user_id = u.id WHEN MATCHED THEN DELETE
    MERGE INTO posts p USING staff u ON p.user_id = u.id WHEN MATCHED THEN UPDATE SET score = 0 WHEN NOT MATCHED THEN INSERT VALUES (-u.id)
    INSERT INTO badges SELECT user_id, 1 FROM staff_posts
    SELECT FROM staff_posts FOR UPDATE
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
