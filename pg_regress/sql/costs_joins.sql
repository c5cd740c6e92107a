-- Joins are costed by the rows that they really meet.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\i pg_regress/include/forum.sql
\set ECHO all

CREATE TABLE codes (code text PRIMARY KEY, rank int);
INSERT INTO codes SELECT to_char(i, 'FM00000'), i FROM generate_series(1, 30000) i;
CREATE TABLE prizes (code text PRIMARY KEY REFERENCES codes, worth int);
INSERT INTO prizes SELECT * FROM codes WHERE rank <= 1000;
CREATE TABLE logins (user_id int REFERENCES users);
INSERT INTO logins SELECT 1 + floor(2000 * noise(i, 7)) FROM generate_series(1, 6000) i;
CREATE TABLE visits (user_id int REFERENCES users);
INSERT INTO visits SELECT 1 + floor(2000 * noise(i, 8)) FROM generate_series(1, 6000) i;
CREATE INDEX ON logins (user_id);
CREATE INDEX ON visits (user_id);
VACUUM ANALYZE;
CALL build();

-- A merge join stops at the last prize, although text keys are stored as hashes.
SELECT plan('SELECT rank, worth FROM prizes JOIN codes USING (code)') ->> 'Node Type' AS node;

-- From 16 on, the clause of the second join has several versions, which must count once.
\set chain 'SELECT FROM users u LEFT JOIN logins l ON l.user_id = u.id LEFT JOIN visits v ON v.user_id = l.user_id'
SELECT ok FROM within(1.2, :'chain');
SELECT q_error((plan(:'chain') -> 'Total Cost')::float8, (stock_plan(:'chain') -> 'Total Cost')::float8) < 2 AS costs_the_same;

-- Each loop over the comments meets those of a member of staff, in any order of FROM.
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET enable_memoize = off;
SET enable_bitmapscan = off;
SET enable_material = off;
SELECT count(*) / 20.0 AS per_loop FROM comments WHERE user_id <= 20 \gset
SELECT q_error((scan('c', statement) -> 'Plan Rows')::float8, :per_loop) < 1.2 AS ours,
       q_error((stock_scan('c', statement) -> 'Plan Rows')::float8, :per_loop) < 1.2 AS stock, variant
FROM variants('SELECT c.user_id FROM %s', $$
    users u JOIN comments c ON c.user_id = u.id WHERE is_staff
    comments c JOIN users u ON c.user_id = u.id WHERE is_staff
    users u LEFT JOIN comments c ON c.user_id = u.id WHERE is_staff
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
