-- Building, dropping and switching off; transactions; who may build.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

\set query '''SELECT FROM users u JOIN posts p ON p.user_id = u.id WHERE u.is_staff'''
SELECT count(*) AS with_state FROM tkhist_status;
SELECT regexp_replace(tkhist_build('test'), '\d+ kB', 'N kB') AS summary;
SELECT table_name, status, method, row_count, join_keys, state_bytes > 0 AS has_bytes
FROM tkhist_status ORDER BY table_name::text;
SELECT sum(state_bytes) = (SELECT sum(bytes) FROM tkhist_internal.state WHERE kind IN (1, 6)) AS sums_to_the_whole FROM tkhist_status;
SELECT ok FROM beats_stock(1.1, :query);

SET tkhist.enabled = off;
SELECT q_error(:query) > 10 AS is_off;
RESET tkhist.enabled;

-- A drop and a build hold within their transaction, and are undone with it.
BEGIN;
SELECT tkhist_drop('test');
SELECT ok AS dropped FROM as_stock(:query);
ROLLBACK;
SELECT ok AS restored FROM beats_stock(1.1, :query);
SELECT tkhist_drop('test');
SELECT tkhist_drop('test');
SELECT count(*) AS with_state FROM tkhist_status;
BEGIN;
SAVEPOINT before;
CALL build();
SELECT ok AS built FROM beats_stock(1.1, :query);
ROLLBACK TO before;
SELECT ok AS undone FROM as_stock(:query);
COMMIT;
SELECT ok AS undone FROM as_stock(:query);

-- A build that fails leaves the earlier state.
CALL build();
SELECT tkhist_build('test', method => 'paper') || 1 / (random() * 0)::int;
SELECT DISTINCT method FROM tkhist_status;

-- The same data gives the same state.
CREATE VIEW fingerprint AS
SELECT table_name::text AS item, state_bytes::float8 AS figure FROM tkhist_status
UNION ALL
SELECT i::text, estimate(format(
    'SELECT FROM posts p JOIN comments c ON c.post_id = p.id WHERE p.score < %s AND c.score > %1$s', i))
FROM generate_series(5, 95, 10) i;
CREATE TEMP TABLE first AS TABLE fingerprint;
SELECT tkhist_drop('test');
CALL build();
SELECT count(*) AS items, count(*) FILTER (WHERE a.figure = b.figure) AS same FROM first a JOIN fingerprint b USING (item);
SELECT tkhist_drop('test');

-- Tables of other owners are skipped.
CREATE ROLE regress_owner;
ALTER TABLE users OWNER TO regress_owner;
ALTER TABLE posts OWNER TO regress_owner;
SET ROLE regress_owner;
SELECT regexp_replace(tkhist_build('test'), '\d+ kB', 'N kB') AS summary;
SELECT ok FROM beats_stock(1.1, :query);
RESET ROLE;
CREATE ROLE regress_stranger;
SET ROLE regress_stranger;
SET tkhist.enabled = on;
SELECT tkhist_build('test');
SELECT tkhist_drop('test');
RESET ROLE;
SELECT table_name FROM tkhist_status ORDER BY table_name::text;
SELECT tkhist_drop('test');
REASSIGN OWNED BY regress_owner TO CURRENT_USER;
DROP ROLE regress_owner, regress_stranger;

\set ECHO none
\i pg_regress/include/cleanup.sql
