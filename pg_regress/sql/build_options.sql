-- What each option of a build does to the estimates.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

\set star '''SELECT FROM posts JOIN badges USING (user_id) JOIN users u ON u.id = user_id'''
\set others '''SELECT FROM users u JOIN posts ON user_id = u.id JOIN badges USING (user_id) WHERE karma < 1000'''

-- With every key in a container, a star without filters is exact.
SELECT FROM tkhist_build('test', method => 'paper', bins => 10, top_k => 2000);
SELECT DISTINCT method FROM tkhist_status;
SELECT ok FROM beats_stock(1.001, :star);

-- With none, and one bin, all keys are taken to be alike.
SELECT FROM tkhist_build('test', method => 'paper', bins => 1, top_k => 0);
SELECT q_error(estimate('SELECT FROM posts a JOIN posts b USING (user_id)'),
               count(user_id) ^ 2 / count(DISTINCT user_id)) < 1.001 AS is_uniform
FROM posts;

-- DJPCD leaves out the dominant keys that a filter rejects, in either method.
SELECT FROM tkhist_build('test', method => 'paper', bins => 5, top_k => 20);
SELECT q_error(:others) AS with_djpcd \gset
SET tkhist.djpcd = off;
SELECT :with_djpcd < 1.5 AS on_is_close, q_error(:others) > 2 * :with_djpcd AS off_is_worse;
RESET tkhist.djpcd;
CALL build();
SELECT q_error(:others) AS with_djpcd \gset
SET tkhist.djpcd = off;
SELECT :with_djpcd < 1.1 AS on_is_close, q_error(:others) > 2 * :with_djpcd AS off_is_worse;
RESET tkhist.djpcd;

SELECT FROM tkhist_build('test', top_k => 0);
SELECT ok FROM within(1.5, :star);

-- The paper's method takes every shape.
SELECT FROM tkhist_build('test', method => 'paper');
SELECT * FROM within(1.5, 'SELECT FROM users u %s', $$
    JOIN posts p ON p.user_id = u.id JOIN comments c ON c.post_id = p.id
    JOIN posts p ON p.user_id = u.id WHERE u.is_staff AND p.score < 50
    JOIN posts p ON p.user_id = u.id WHERE u.is_staff OR u.country LIKE 'j%'
    LEFT JOIN posts p ON p.user_id = u.id AND u.is_staff
    WHERE NOT EXISTS (SELECT FROM posts p WHERE p.user_id = u.id)
$$);

-- A categorical column has exact frequencies, whether it is found or named. PostgreSQL is left without any.
CREATE TABLE tags (post_id int REFERENCES posts, few int, many int);
INSERT INTO tags SELECT 1 + i % 8000, skewed(i, 1, 20), skewed(i, 2, 800) FROM generate_series(1, 20000) i;
CREATE FUNCTION worst(name text) RETURNS float8 LANGUAGE sql
RETURN (SELECT max(q_error(format('SELECT FROM tags WHERE %I = %s', name, i))) FROM generate_series(1, 20) i);
SELECT method, worst('few') < 1.01 AS found, worst('many') < 1.01 AS named
FROM unnest('{default, paper}'::text[]) method,
     tkhist_build('test', method, sample_rows => 1000, categorical => '{tags.many}');

-- A block sample.
CREATE TABLE views (user_id int REFERENCES users, padding char(400));
INSERT INTO views SELECT skewed(i, 3, 2000), '' FROM generate_series(1, 20000) i;
ANALYZE views;
SELECT FROM tkhist_build('test', scan_percent => 30);
SELECT row_count <> 20000 AS is_sampled, q_error(row_count, 20000) < 1.2 AS is_scaled
FROM tkhist_status WHERE table_name = 'views'::regclass;
SELECT ok FROM beats_stock(1.3, 'SELECT FROM users u JOIN views v ON v.user_id = u.id WHERE is_staff');

-- A referenced table is read whole, unless it is larger than that share of all the tables.
CREATE TABLE pages (id int PRIMARY KEY, padding char(400));
INSERT INTO pages SELECT i, '' FROM generate_series(1, 10000) i;
ALTER TABLE views ADD page_id int DEFAULT 1 REFERENCES pages;
ANALYZE pages, views;
SELECT FROM tkhist_build('test', scan_percent => 50);
SELECT table_name, row_count IN (10000, 20000) AS is_whole
FROM tkhist_status WHERE table_name IN ('pages'::regclass, 'views'::regclass) ORDER BY table_name::text;
SELECT FROM tkhist_build('test', scan_percent => 10);
SELECT row_count = 10000 AS is_whole FROM tkhist_status WHERE table_name = 'pages'::regclass;

\set ECHO none
\i pg_regress/include/cleanup.sql
