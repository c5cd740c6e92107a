-- A right estimate does not turn a hashed sub-select into one that runs for each row.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\i pg_regress/include/forum.sql
\set ECHO all

CREATE TABLE votes (user_id int REFERENCES users, is_up boolean, weight int);
INSERT INTO votes SELECT 1 + i % 1900, i % 3 = 0, sign(i % 3) FROM generate_series(1, 30000) i;
CREATE INDEX ON votes (user_id);
VACUUM ANALYZE;
CALL build();
CREATE FUNCTION is_hashed(plan jsonb) RETURNS boolean LANGUAGE sql RETURN plan::text LIKE '%hashed SubPlan%';

-- The true rows are just too many for the hash table, and PostgreSQL's third of them are not.
SET work_mem = '200kB';
SET hash_mem_multiplier = 1;
\set up 'SELECT user_id FROM votes WHERE is_up AND weight = 0'
SELECT ok FROM beats_stock(1.1, :'up');
SELECT is_hashed(stock_plan(query)) AS stock, is_hashed(plan(query)) AS ours
FROM format('SELECT FROM users WHERE id NOT IN (%s)', :'up') query;
RESET work_mem;

-- EXISTS under OR, on the inner side of a nested loop.
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET enable_memoize = off;
SET join_collapse_limit = 1;
SELECT is_hashed(stock_plan(query)) AS stock, is_hashed(plan(query)) AS ours FROM trim($$
    SELECT FROM badges b JOIN users u ON u.id = b.user_id
    WHERE b.class = 2 AND (u.is_staff OR EXISTS (SELECT FROM posts p WHERE p.score = u.karma)) $$) query;

\set ECHO none
\i pg_regress/include/cleanup.sql
